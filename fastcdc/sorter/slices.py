"""Which records each round takes from each file."""

from typing import NamedTuple

import numpy as np

from fastcdc._types import Ints

#: The steps into which `stage_of` divides the shuffle.
STAGES = 256


class Slices(NamedTuple):
    #: Where each slice starts in the input.
    starts: Ints
    counts: Ints
    #: Numbers that ascend with `starts`, over all files and rounds.
    tags: Ints


class Slicer:
    """Cuts files into a slice per round.

    Each file starts at a different slice. Otherwise an input made of sorted runs would send all of a
    round's records to one rank.
    """

    def __init__(self, bounds: Ints, rounds: int, files: Ints) -> None:
        """`bounds` has the start of each of the scheme's files, and the end of the last."""
        self._rounds = rounds
        self._files = files
        self._starts = bounds[files]
        self._lengths = bounds[files + 1] - self._starts
        self._first_turns = files * rounds // (len(bounds) - 1)

    def slices(self, index: int) -> Slices:
        turns = (index + self._first_turns) % self._rounds
        begin, end = (turn * self._lengths // self._rounds for turn in (turns, turns + 1))
        return Slices(self._starts + begin, end - begin, self._files * self._rounds + turns)


def stage_of(bounds: Ints, positions: Ints) -> Ints:
    """How far through the rounds each of these records is mapped, from 0 to `STAGES` - 1."""
    files = np.searchsorted(bounds, positions, side="right") - 1
    through_file = (positions - bounds[files]) / (bounds[files + 1] - bounds[files])
    stages: Ints = ((through_file - files / (len(bounds) - 1)) % 1 * STAGES).astype(np.int64)
    return stages

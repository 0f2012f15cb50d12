"""Which records each round takes from each file."""

from typing import NamedTuple

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.schemes import Scheme


class Slices(NamedTuple):
    #: The number of each slice's first record in the input.
    starts: Ints
    counts: Ints
    #: Numbers that ascend with `starts`, over all files and rounds.
    tags: Ints


class Slicer:
    """Cuts files into a slice per round.

    Each file starts at a different slice. Otherwise an input made of sorted runs would send all of a
    round's records to one rank.
    """

    def __init__(self, scheme: Scheme, records: int, rounds: int, files: Ints) -> None:
        self._rounds = rounds
        self._files = files
        self._starts = scheme.file_starts(files, records)
        self._lengths = scheme.file_starts(files + 1, records) - self._starts
        self._leads = files * rounds // scheme.file_count

    def slices(self, index: int) -> Slices:
        turns = (index + self._leads) % self._rounds
        begin, end = (turn * self._lengths // self._rounds for turn in (turns, turns + 1))
        return Slices(self._starts + begin, end - begin, self._files * self._rounds + turns)


def progress_at(scheme: Scheme, records: int, positions: Ints) -> Ints:
    """How far through the rounds, in 256ths, each of these records is mapped."""
    in_files = positions * (scheme.file_count / records)
    stages: Ints = ((in_files - np.floor(in_files) / scheme.file_count) % 1 * 256).astype(np.int64)
    return stages

"""Spreading chunks over several groups that have the same members.

In FLCD some members lack more chunks than others. Cutting the chunks into parts gives every member something
in each of these groups, so that no packet travels half empty. The parts of a chunk lie in consecutive groups,
so they are decoded side by side and need no copying.
"""

from dataclasses import dataclass

import numpy as np

from fastcdc._types import Ints


@dataclass(frozen=True, eq=False)
class Cuts:
    """A pattern that repeats down a rank's table of groups: a row for each group, a column for each member."""

    #: The row that lists the whole chunk of which this cell carries a part. That row carries the first part.
    listed_in: Ints
    #: The part's bounds, as fractions of the chunk, times `scale`.
    begin: Ints
    end: Ints
    scale: int
    #: This rank's column.
    own: int

    @classmethod
    def evenly(cls, chunk_counts: list[int], own: int) -> "Cuts":
        """Each member's chunks, end to end, are cut at the same fractions: wherever any member's chunk ends."""
        counts = np.array(chunk_counts)
        scale = int(np.lcm.reduce(counts))
        bounds = np.unique(np.concatenate([np.arange(0, scale + 1, scale // count) for count in set(chunk_counts)]))
        chunk, begin = np.divmod(bounds[:-1, None] * counts, scale)
        listed_in = np.searchsorted(bounds, chunk * (scale // counts))
        return cls(listed_in, begin, begin + np.diff(bounds)[:, None] * counts, scale, own)

    def cut(self, offsets: Ints, sizes: Ints) -> tuple[Ints, Ints]:
        """From the extents of whole chunks, in tables shaped like the groups, to those of their parts."""
        columns = np.arange(sizes.shape[1])
        starts, wholes = (t.reshape(-1, *self.begin.shape)[:, self.listed_in, columns] for t in (offsets, sizes))
        begin, end = wholes * self.begin // self.scale, wholes * self.end // self.scale
        return (
            np.ascontiguousarray((starts + begin).reshape(sizes.shape)),
            np.ascontiguousarray((end - begin).reshape(sizes.shape)),
        )

    def join(self, sizes: Ints) -> Ints:
        """From the sizes of the parts that this rank received, end to end, to those of its whole chunks."""
        parts = sizes.reshape(-1, len(self.begin))
        firsts = np.flatnonzero(self.begin[:, self.own] == 0)
        wholes = np.zeros_like(parts)
        wholes[:, firsts] = np.add.reduceat(parts, firsts, axis=1)
        return wholes.ravel()

"""A rank's partition between the shuffle and the reduce: a run per round, each ordered by bucket."""

import contextlib
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.coding.pieces import starts_of
from fastcdc.engine.buffers import Pool
from fastcdc.engine.meter import Meter
from fastcdc.kernels.memory import HUGE_PAGE, release, reserve, touch
from fastcdc.kernels.partitioning import Splitters
from fastcdc.sorter.sizing import Sizes
from fastcdc.storage.scratch import ScratchFile


class Segments(NamedTuple):
    """Stretches of records in one buffer, each in input order and from one slice."""

    data: Bytes
    offsets: Ints
    counts: Ints
    #: Where each one's slice starts in the input.
    positions: Ints
    #: Stored after each record, to order equal keys. None where the order of the runs does that.
    tags: Ints | None


class Runs:
    """Runs go to the arena while it has room, and then to a scratch file. Any thread may add one."""

    def __init__(self, sizes: Sizes, splitters: Splitters, stride: int, meter: Meter, tmp: str) -> None:
        #: Bytes of a stored record, its tag included.
        self.stride = stride
        self.arena = reserve(sizes.arena)
        self.scratch = ScratchFile(tmp)
        #: Records of each run in each bucket.
        self.counts = np.zeros((sizes.rounds, splitters.buckets), np.uint32)
        #: Where each run starts, in the arena or, if it is spilled, in the scratch file.
        self.starts = np.zeros(sizes.rounds, np.int64)
        self.spilled = np.zeros(sizes.rounds, np.bool_)
        self.spilled_bytes = 0
        self._splitters = splitters
        self._meter = meter
        self._arena_used = 0
        self._released = np.zeros(sizes.rounds, np.int64)
        self._lock = threading.Lock()

    def add(self, index: int, sources: Sequence[Segments], staging: Pool) -> None:
        splitters, meter = self._splitters, self._meter
        histogram = np.zeros(splitters.buckets, np.int64)
        with meter.phase("reduce"):
            buckets = [splitters.classify(*source[:4], histogram) for source in sources]
        self.counts[index] = histogram
        size = int(histogram.sum()) * self.stride
        start = self._claim(index, size)
        with contextlib.ExitStack() as borrowed:
            if self.spilled[index]:
                run = borrowed.enter_context(staging.borrow()).take(size)
            else:
                run = self.arena[start : start + size]
                # Only now, so that the pages are still in the cache when the records arrive.
                with meter.phase("alloc"):
                    touch(run)
            with meter.phase("reduce"):
                cursors = starts_of(histogram * self.stride)
                for source, chosen in zip(sources, buckets, strict=True):
                    splitters.scatter(*source[:3], source.tags, chosen, cursors, run)
            if self.spilled[index]:
                with meter.phase("write"):
                    self.scratch.write(start, run)

    def _claim(self, index: int, size: int) -> int:
        with self._lock:
            if self._arena_used + size <= len(self.arena):
                self.starts[index] = self._arena_used
                self._arena_used += size
            else:
                self.starts[index], self.spilled[index] = self.spilled_bytes, True
                self.spilled_bytes += size
            return int(self.starts[index])

    def release(self, cursors: Ints) -> None:
        """Free what lies before its cursor in each run, so that the output's pages can take its place."""
        ends = cursors // HUGE_PAGE * HUGE_PAGE
        with self._lock:
            starts = np.maximum(-(-self.starts // HUGE_PAGE) * HUGE_PAGE, self._released)
            for run in np.flatnonzero((starts < ends) & ~self.spilled).tolist():
                release(self.arena, int(starts[run]), int(ends[run]))
                self._released[run] = ends[run]

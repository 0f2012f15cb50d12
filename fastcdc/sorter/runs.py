"""A rank's partition between the shuffle and the reduce: a run per round, each ordered by bucket."""

import contextlib
import threading
from collections.abc import Sequence

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.pieces import starts_of
from fastcdc.engine.buffers import Pool
from fastcdc.kernels.memory import HUGE_PAGE, release, reserve, touch
from fastcdc.sorter.job import SortJob
from fastcdc.sorter.record_format import Segments
from fastcdc.sorter.splitters import Division
from fastcdc.storage.scratch import ScratchFile


class Runs:
    """Runs go to the arena while it has room, and then to a scratch file. Any thread may add one."""

    def __init__(self, job: SortJob, division: Division) -> None:
        sizes = division.sizes
        #: The memory that holds runs.
        self.arena = reserve(sizes.arena)
        self.scratch = ScratchFile(job.spill_directory)
        #: The stored units of each run in each bucket, and the bytes in one.
        self.counts = np.zeros((sizes.rounds, sizes.buckets), np.uint32)
        self.unit = job.format.stored_unit(job.is_tagged)
        #: The bytes of each bucket's records, without what is stored beside them.
        self.record_bytes = np.zeros(sizes.buckets, np.int64)
        self.records = 0
        #: Where each run starts, in the arena or, if it is spilled, in the scratch file.
        self.starts = np.zeros(sizes.rounds, np.int64)
        self.spilled = np.zeros(sizes.rounds, np.bool_)
        self.spilled_bytes = 0
        self._format, self._splitters, self._meter = job.format, division.buckets, job.context.meter
        self._arena_used = 0
        self._released = np.zeros(sizes.rounds, np.int64)
        self._lock = threading.Lock()

    def add(self, index: int, segments: Sequence[Segments], staging: Pool) -> None:
        meter = self._meter
        with meter.phase("reduce"):
            classified = self._format.classify(self._splitters, segments)
        self.counts[index] = classified.stored
        size = int(classified.stored.sum()) * self.unit
        start = self._claim(index, size)
        with self._lock:
            self.record_bytes += classified.record_bytes
            self.records += classified.records
        with contextlib.ExitStack() as borrowed:
            if self.spilled[index]:
                run = borrowed.enter_context(staging.borrow()).take(size)
            else:
                run = self.arena[start : start + size]
                # Only now, so that the pages are still in the cache when the records arrive.
                with meter.phase("alloc"):
                    touch(run)
            with meter.phase("reduce"):
                classified.scatter(starts_of(classified.stored * self.unit), run)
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

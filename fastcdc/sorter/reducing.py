"""Reduce: sorting each bucket of the runs, and writing it while it is still in the cache."""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.coding.pieces import starts_of
from fastcdc.engine.buffers import Buffer
from fastcdc.engine.context import Context
from fastcdc.kernels.layout import Layout
from fastcdc.kernels.sorting import BucketSorter
from fastcdc.sorter.runs import Runs
from fastcdc.sorter.sizing import Sizes
from fastcdc.storage.part import Part

# Enough to spread the cost of finding where a span starts in every run.
_BATCHES_PER_SPAN = 16
# Enough to spread the cost of mapping a stretch of the output.
_BATCHES_PER_WINDOW = 6


class _Span(NamedTuple):
    """Consecutive buckets, which one thread takes."""

    first: int
    end: int
    #: Where they start in each run, and their bytes there.
    cursors: Ints
    sizes: Ints


def reduce_runs(context: Context, runs: Runs, layout: Layout, sizes: Sizes, part: Part) -> None:
    reducer = _Reducer(context, runs, layout, sizes, part)
    context.workers.each(reducer.reduce, reducer.spans(), context.net)


class _Reducer:
    def __init__(self, context: Context, runs: Runs, layout: Layout, sizes: Sizes, part: Part) -> None:
        self._context, self._runs, self._layout, self._sizes, self._part = context, runs, layout, sizes, part
        # Records before each bucket, and after the last.
        self._before: list[int] = [0, *runs.counts.sum(axis=0, dtype=np.int64).cumsum().tolist()]
        lanes = range(context.workers.threads)
        self._lanes = [(BucketSorter(layout), Buffer(context.meter), Buffer(context.meter)) for _ in lanes]
        # No lane will read anything before its own cursors again.
        self._fronts: list[Ints] = [runs.starts for _ in lanes]

    def _cuts(self, first: int, end: int, most: int) -> Iterator[tuple[int, int]]:
        """Groups of buckets of at most `most` bytes, or of one bucket."""
        while first < end:
            reach = bisect.bisect_right(self._before, self._before[first] + most // self._runs.stride) - 1
            stop = min(max(reach, first + 1), end)
            yield first, stop
            first = stop

    def _extent(self, first: int, end: int) -> tuple[int, int]:
        """Where these buckets start in the part, and their bytes."""
        size = self._layout.record_size
        return self._before[first] * size, (self._before[end] - self._before[first]) * size

    def _plain_spans(self) -> Iterator[_Span]:
        runs = self._runs
        cursors = runs.starts
        most = self._sizes.fetch if runs.spilled_bytes else self._sizes.batch * _BATCHES_PER_SPAN
        for first, end in self._cuts(0, runs.counts.shape[1], most):
            sizes = runs.counts[:, first:end].sum(axis=1, dtype=np.int64) * runs.stride
            yield _Span(first, end, cursors, sizes)
            cursors = cursors + sizes

    def spans(self) -> Iterator[_Span]:
        runs = self._runs
        for span, following in itertools.pairwise(itertools.chain(self._plain_spans(), [None])):
            if following and runs.spilled_bytes:
                runs.scratch.announce(following.cursors[runs.spilled], following.sizes[runs.spilled])
            if span:
                yield span

    def _fetch(self, span: _Span, buffer: Buffer) -> tuple[Bytes, Ints]:
        """The span's spilled records, and cursors that lead to them or into the arena."""
        runs, cursors = self._runs, span.cursors.copy()
        if not runs.spilled_bytes:
            return buffer.take(0), cursors
        sizes = span.sizes[runs.spilled]
        fetched = buffer.take(int(sizes.sum()))
        with self._context.meter.phase("read"):
            runs.scratch.read(cursors[runs.spilled], sizes, fetched)
        cursors[runs.spilled] = starts_of(sizes)
        return fetched, cursors

    def reduce(self, span: _Span, lane: int) -> None:
        runs, meter, size = self._runs, self._context.meter, self._layout.record_size
        sorter, fetching, writing = self._lanes[lane]
        self._fronts[lane] = span.cursors
        runs.release(np.min(self._fronts, axis=0))
        fetched, cursors = self._fetch(span, fetching)
        counts = np.ascontiguousarray(runs.counts[:, span.first : span.end].T, np.int64)
        sources = runs.arena, fetched, runs.spilled.view(np.uint8)

        def merge(first: int, end: int, out: Bytes) -> None:
            with meter.phase("reduce"):
                sorter.merge(*sources, cursors, counts[first - span.first : end - span.first], runs.stride > size, out)

        for low, high in self._cuts(span.first, span.end, self._sizes.batch * _BATCHES_PER_WINDOW):
            with meter.phase("write"):
                window = self._part.window(*self._extent(low, high))
            if window is not None:
                merge(low, high, window)
                self._part.count(len(window))
                del window  # unmapped before the next is mapped
                continue
            for first, end in self._cuts(low, high, self._sizes.batch):
                offset, length = self._extent(first, end)
                out = writing.take(length)
                merge(first, end, out)
                with meter.phase("write"):
                    self._part.write(offset, out)
        self._context.console.progress("Sorting", self._part.written, self._part.size)

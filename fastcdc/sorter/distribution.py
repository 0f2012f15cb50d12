"""The sort without runs, for an output that is memory: each record is dealt straight to its bucket there."""

import itertools
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.engine.meter import Meter
from fastcdc.engine.workers import Workers
from fastcdc.kernels.layout import Layout
from fastcdc.kernels.partitioning import Dealer, Splitters
from fastcdc.kernels.sorting import BucketSorter
from fastcdc.net.network import Network

# A thread's task: long enough to give each bucket many records, short enough to stop soon after Ctrl-C.
_STRIPE_BYTES = 256 << 20
_BUCKETS_PER_TASK = 16

#: Given a first record and a count, yields those records in pieces.
Read: TypeAlias = Callable[[int, int], Iterable[Bytes]]


class Dealing:
    """Three steps, each on all threads: `count`, `deal` and `sort`. The first two both read the records."""

    def __init__(self, read: Read, layout: Layout, workers: Workers, meter: Meter, net: Network | None = None) -> None:
        self._read, self._layout, self._workers, self._meter, self._net = read, layout, workers, meter, net
        self._stripes: list[tuple[Dealer, int, int]] = []

    def _pass(self, step: Callable[[Dealer, Bytes], None]) -> None:
        def run(stripe: tuple[Dealer, int, int], _lane: int) -> None:
            for piece in self._read(*stripe[1:]):
                with self._meter.phase("map"):
                    step(stripe[0], piece)

        self._workers.each(run, self._stripes, self._net)

    def count(self, splitters: Splitters, first: int, end: int) -> Ints:
        """How many of these records each bucket gets."""
        threads = self._workers.threads
        stripes = ((end - first) * self._layout.record_size // (_STRIPE_BYTES * threads) + 1) * threads
        edges = itertools.pairwise(first + (end - first) * stripe // stripes for stripe in range(stripes + 1))
        self._stripes = [(Dealer(splitters, low, high - low), low, high - low) for low, high in edges]
        self._pass(Dealer.count)
        totals: Ints = np.sum([dealer.histogram for dealer, _, _ in self._stripes], axis=0)
        return totals

    def deal(self, out: Bytes, starts: Ints) -> None:
        """Copy the counted records to `out`, in order, each bucket's from its byte in `starts` on."""
        for dealer, _, _ in self._stripes:
            dealer.aim(starts, out)
            starts = starts + dealer.histogram * self._layout.record_size
        self._pass(Dealer.deal)

    def sort(self, out: Bytes, starts: Ints, counts: Ints) -> None:
        """Sort buckets, which lie end to end, where they are."""
        sorters = [BucketSorter(self._layout) for _ in range(self._workers.threads)]

        def run(first: int, lane: int) -> None:
            with self._meter.phase("reduce"):
                sorters[lane].sort_in_place(out[starts[first] :], counts[first : first + _BUCKETS_PER_TASK])

        self._workers.each(run, range(0, len(counts), _BUCKETS_PER_TASK), self._net)

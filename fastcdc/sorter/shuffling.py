"""Map and shuffle: from the input's files to the runs of this rank's partition."""

import itertools

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.pieces import starts_of
from fastcdc.coding.schemes import Scheme
from fastcdc.engine.buffers import Buffer, Pool
from fastcdc.engine.context import Context
from fastcdc.engine.exchange import Chunks, Forecast, exchange
from fastcdc.kernels.partitioning import Partitioner
from fastcdc.sorter.runs import Runs, Segments
from fastcdc.sorter.sizing import MAP_BYTES, rounds_in_flight
from fastcdc.sorter.slices import Slicer
from fastcdc.sorter.splitters import Division
from fastcdc.storage.reader import Dataset
from fastcdc.transports.interface import TransportOptions


def read_runs(context: Context, dataset: Dataset, scheme: Scheme, rounds: int, runs: Runs) -> None:
    """With one rank there is nothing to map: each slice becomes a run as it is."""
    slicer = Slicer(scheme, dataset.records, rounds, scheme.files_of(0))
    reading, staging = Pool(context.meter), Pool(context.meter)

    def read(index: int, _lane: int) -> None:
        starts, counts, _ = slicer.slices(index)
        with reading.borrow() as buffer:
            data = buffer.take(int(counts[0]) * dataset.layout.record_size)
            with context.meter.phase("read"):
                dataset.read(starts, counts, data)
            runs.add(index, [Segments(data, np.zeros(1, np.int64), counts, starts, None)], staging)
        context.console.progress("Reading", index, rounds)

    context.workers.each(read, range(rounds), context.net)


def shuffle_runs(
    context: Context, dataset: Dataset, scheme: Scheme, division: Division, runs: Runs, options: TransportOptions
) -> None:
    """Collective."""
    with context.meter.phase("codegen"):
        shuffle = _Shuffle(context, dataset, scheme, division, runs)
    sizes = division.sizes
    depth = rounds_in_flight(scheme, sizes.lanes)
    # On one host there is no link to keep busy.
    forecast = None if context.host.alone else shuffle.forecast()
    exchange(context, shuffle.members, sizes.rounds, shuffle.produce, shuffle.consume, options, depth, forecast)


class _Shuffle:
    def __init__(self, context: Context, dataset: Dataset, scheme: Scheme, division: Division, runs: Runs) -> None:
        self._context, self._dataset, self._division, self._runs = context, dataset, division, runs
        rank, rounds = context.net.rank, division.sizes.rounds
        files = scheme.files_of(rank)
        self.members, lacked = scheme.groups_of(rank)
        is_own = self.members == rank
        self._mapped = Slicer(scheme, dataset.records, rounds, files)
        self._received = Slicer(scheme, dataset.records, rounds, lacked[is_own])
        # Each member's chunk, as a cell in a table of this rank's files by all ranks.
        self._cells = np.where(is_own, 0, np.searchsorted(files, lacked)) * scheme.ranks + self.members
        # Records that this rank will neither reduce, send nor cancel are never copied.
        self._keep = np.zeros((len(files), scheme.ranks), np.bool_)
        self._keep.flat[self._cells[~is_own]] = True
        self._keep[:, rank] = True
        self._kept_share = float(self._keep.mean())
        self._reading, self._staging = Pool(context.meter), Pool(context.meter)
        self._own_chunks: dict[int, Segments] = {}
        self._consumed = itertools.count(1)

    def forecast(self) -> Forecast:
        size, ranks = self._dataset.layout.record_size, self._context.net.size
        mapped, lacked = (int(slicer.slices(0).counts.sum()) * size for slicer in (self._mapped, self._received))
        return Forecast(mapped, int(mapped * self._kept_share), lacked // ranks)

    def produce(self, index: int, buffer: Buffer) -> Chunks:
        meter, size = self._context.meter, self._dataset.layout.record_size
        starts, counts, tags = self._mapped.slices(index)
        most = int(counts.sum()) * size
        out = buffer.take(most, int(most * self._kept_share))
        sizes: Ints = np.empty(self._keep.shape, np.int64)
        longest = int(counts.max()) * size
        step = min(len(counts), max(1, min(self._division.sizes.batch, MAP_BYTES) // max(longest, 1)))
        # Each batch of slices starts afresh in the buffer.
        places = starts_of(counts) * size
        places -= places[np.arange(len(counts)) // step * step]
        with self._reading.borrow() as reading:
            data = reading.take(step * longest)
            batches = self._dataset.read_batches(starts, counts, step, data)
            partitioner = Partitioner(self._division.ranks, data, places, counts, starts, self._keep, sizes, out)
            for _ in range(0, len(counts), step):
                with meter.phase("read"):
                    next(batches)
                with meter.phase("map"):
                    partitioner.advance(step)
        offsets = starts_of(sizes.ravel()).reshape(sizes.shape)
        rank = self._context.net.rank
        self._own_chunks[index] = Segments(out, offsets[:, rank].copy(), sizes[:, rank] // size, starts, tags)
        return Chunks(out, offsets.ravel()[self._cells], sizes.ravel()[self._cells])

    def consume(self, index: int, chunks: Chunks) -> None:
        starts, _, tags = self._received.slices(index)
        counts = chunks.sizes // self._dataset.layout.record_size
        received = Segments(chunks.data, np.ascontiguousarray(chunks.offsets), counts, starts, tags)
        self._runs.add(index, [self._own_chunks.pop(index), received], self._staging)
        self._context.console.progress("Shuffling", next(self._consumed), self._division.sizes.rounds)

"""Carrying chunks of intermediate values, of any size, through the exchange."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fastcdc.coding.cuts import Cuts
from fastcdc.coding.pieces import starts_of
from fastcdc.coding.schemes import NONE, Groups
from fastcdc.engine.buffers import Buffer
from fastcdc.engine.context import Context
from fastcdc.engine.exchange import Chunks, exchange
from fastcdc.mapreduce.serialization import Blob, join_records
from fastcdc.mapreduce.spool import Extent, Stream
from fastcdc.transports.interface import TransportOptions

#: The most that a rank puts into one round or gets from it, which bounds the exchange's buffers.
ROUND_BYTES = 64 << 20


@dataclass(frozen=True)
class Shuffle:
    context: Context
    groups: Groups
    options: TransportOptions
    cuts: Cuts | None = None
    #: A lower limit than ROUND_BYTES, for a job that has little memory.
    round_bytes: int | None = None

    def run(self, chunks: Mapping[tuple[int, int], Stream], store: Callable[[Blob], Extent]) -> dict[int, Stream]:
        """Collective. From chunks by file and reducer, to the chunks that this rank lacked, by file."""
        context, meter, shape = self.context, self.context.meter, self.groups.members.shape
        # Cells of the groups' table, counted row by row.
        cells = zip(self.groups.lacked.ravel().tolist(), self.groups.members.ravel().tolist(), strict=True)
        streams = {cell: chunks[key] for cell, key in enumerate(cells) if key in chunks}
        rounds = self._count_rounds(streams)
        arrived: dict[int, dict[int, Extent]] = {}

        def produce(index: int, buffer: Buffer) -> Chunks:
            # Each round takes an equal share of every chunk, so that equal chunks stay equal.
            firsts = [len(stream) * index // rounds for stream in streams.values()]
            ends = [len(stream) * (index + 1) // rounds for stream in streams.values()]
            sizes = np.zeros(self.groups.members.size, np.int64)
            sizes[list(streams)] = np.subtract(ends, firsts)
            data, at = buffer.take(int(sizes.sum())), 0
            with meter.phase("encode"):
                for stream, first, end in zip(streams.values(), firsts, ends, strict=True):
                    stream.read_into(first, data[at : at + end - first])
                    at += end - first
            return Chunks(data, starts_of(sizes).reshape(shape), sizes.reshape(shape))

        def consume(index: int, got: Chunks) -> None:
            with meter.phase("decode"):
                extents = enumerate(zip(got.offsets.tolist(), got.sizes.tolist(), strict=True))
                arrived[index] = {row: store(got.data[at : at + size].data) for row, (at, size) in extents if size}
            context.console.progress("shuffling", len(arrived), rounds)

        if rounds:
            exchange(context, self.groups.members, rounds, produce, consume, self.options, cuts=self.cuts)
        lacked = self.groups.lacked[self.groups.members == context.net.rank].tolist()
        return {
            lacked[row]: Stream(arrived[index][row] for index in range(rounds) if row in arrived[index])
            for row in sorted(set().union(*arrived.values()))
        }

    def _count_rounds(self, streams: Mapping[int, Stream]) -> int:
        """Collective. What a rank gets counts too: with one frequent key, that is far more than any rank sends."""
        members, net = self.groups.members, self.context.net
        rows, columns = np.divmod(np.array(list(streams), np.int64), max(members.shape[1], 1))
        sizes = np.array([len(stream) for stream in streams.values()], np.float64)
        # All other members of a group hold a member's chunk.
        holders = (members != NONE).sum(axis=1)[rows] - 1
        incoming = np.bincount(members[rows, columns], sizes / holders, net.size)
        held, incoming = net.allreduce((sizes.sum(), incoming), lambda a, b: (max(a[0], b[0]), a[1] + b[1]))
        return -(-round(float(max(held, incoming.max()))) // min(self.round_bytes or ROUND_BYTES, ROUND_BYTES))


class Mapped:
    """Labelled records in memory, by the file that they came from and the rank that needs them."""

    def __init__(self) -> None:
        self._records: dict[tuple[int, int], list[tuple[int, Blob]]] = {}

    def add(self, file: int, reducer: int, label: int, blob: Blob) -> None:
        """Any thread may call this, in any order. A label stands once for a file and reducer."""
        self._records.setdefault((file, reducer), []).append((label, blob))

    def shuffle(self, context: Context, groups: Groups, options: TransportOptions) -> list[tuple[int, Blob]]:
        """Collective. Gives up the records, and returns those that this rank lacked."""
        chunks = {}
        with context.meter.phase("encode"):
            while self._records:
                key, records = self._records.popitem()
                chunks[key] = Stream([join_records(sorted(records, key=lambda record: record[0]))])
        arrived = Shuffle(context, groups, options).run(chunks, bytes)
        chunks.clear()
        with context.meter.phase("decode"):
            return [record for file in list(arrived) for record in arrived.pop(file).records()]

"""Mapped values of any size, held until the exchange carries them to their reducers."""

import numpy as np

from fastcdc.coding.pieces import starts_of
from fastcdc.coding.schemes import Groups
from fastcdc.engine.buffers import Buffer
from fastcdc.engine.context import Context
from fastcdc.engine.exchange import Chunks, exchange
from fastcdc.mapreduce.serialization import Blob, join_records, split_records
from fastcdc.transports.interface import TransportOptions

#: The most that a rank puts into one round, which bounds the exchange's buffers.
ROUND_BYTES = 64 << 20


class Mapped:
    """Labelled records, by the file that they came from and the rank that needs them."""

    def __init__(self) -> None:
        self._records: dict[tuple[int, int], list[tuple[int, Blob]]] = {}

    def add(self, file: int, reducer: int, label: int, blob: Blob) -> None:
        """Any thread may call this, in any order. A label stands once for a file and reducer."""
        self._records.setdefault((file, reducer), []).append((label, blob))

    def _take_chunks(self, groups: Groups) -> dict[int, memoryview]:
        """By the cell of `groups`, counted row by row."""
        cells = zip(groups.lacked.ravel().tolist(), groups.members.ravel().tolist(), strict=True)
        return {
            cell: memoryview(join_records(sorted(records, key=lambda record: record[0])))
            for cell, key in enumerate(cells)
            if (records := self._records.pop(key, None))
        }

    def shuffle(self, context: Context, groups: Groups, options: TransportOptions) -> list[tuple[int, Blob]]:
        """Collective. Gives up the records that `groups` lack, and returns those that this rank lacked."""
        meter, shape = context.meter, groups.members.shape
        with meter.phase("encode"):
            chunks = self._take_chunks(groups)
        most = max(context.net.gather(sum(map(len, chunks.values()))), default=0)
        rounds = -(-context.net.broadcast(most) // ROUND_BYTES)
        arrived: dict[int, dict[int, bytes]] = {}

        def produce(index: int, buffer: Buffer) -> Chunks:
            # Each round takes an equal share of every chunk, so that equal chunks stay equal.
            parts = [run[len(run) * index // rounds : len(run) * (index + 1) // rounds] for run in chunks.values()]
            sizes = np.zeros(groups.members.size, np.int64)
            sizes[list(chunks)] = [len(part) for part in parts]
            data = buffer.take(int(sizes.sum()))
            with meter.phase("encode"):
                view, at = data.data, 0
                for part in parts:
                    view[at : at + len(part)] = part
                    at += len(part)
            return Chunks(data, starts_of(sizes).reshape(shape), sizes.reshape(shape))

        def consume(index: int, got: Chunks) -> None:
            with meter.phase("decode"):
                extents = enumerate(zip(got.offsets.tolist(), got.sizes.tolist(), strict=True))
                arrived[index] = {row: got.data[at : at + size].tobytes() for row, (at, size) in extents if size}
            context.console.progress("shuffling", len(arrived), rounds)

        if rounds:
            exchange(context, groups.members, rounds, produce, consume, options)
        chunks.clear()
        with meter.phase("decode"):
            rows = sorted(set().union(*arrived.values()))
            joined = (b"".join(arrived[index].pop(row, b"") for index in range(rounds)) for row in rows)
            return [record for chunk in joined for record in split_records(chunk)]

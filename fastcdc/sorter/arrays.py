"""Rows of bytes in memory as a sort's source and sink."""

from collections.abc import Iterator

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.engine.workers import Workers
from fastcdc.kernels.memory import touch
from fastcdc.sorter.fixed_width import FixedWidth
from fastcdc.sorter.sampling import Samples
from fastcdc.sorter.sink import SharedOutput, Sink, Writer
from fastcdc.sorter.source import Source


class ArraySource(Source):
    name = "the array"

    def __init__(self, rows: Bytes, record_format: FixedWidth) -> None:
        self._rows, self._format = np.ascontiguousarray(rows), record_format
        self.length, self.unit = rows.shape
        self.share = np.array([0]), np.array([self.length])

    def read_batches(self, starts: Ints, counts: Ints, step: int, out: Bytes) -> Iterator[None]:
        ranges = [self._rows[start : start + count].ravel() for start, count in zip(starts, counts, strict=True)]
        for batch in (ranges[first : first + step] for first in range(0, len(ranges), step)):
            np.concatenate(batch, out=out[: sum(map(len, batch))])
            yield

    def read_pieces(self, first: int, count: int) -> Iterator[Bytes]:
        yield self._rows[first : first + count].ravel()

    def read_keys(self, positions: Ints) -> Samples:
        return Samples(self._format.keys_of(self._rows[positions]), positions)


class ArraySink(Sink):
    """For one rank, so it is also its own only part."""

    name, directory = "the result", ""

    def __init__(self, out: Bytes, workers: Workers) -> None:
        self._out, self._workers = out.reshape(-1), workers
        self.size, self.written = out.size, 0

    def can_share(self, size: int) -> bool:
        return True

    def share(self, sizes: list[int]) -> SharedOutput:
        # In order, so that the threads don't queue for the same huge page later.
        self._workers.each(lambda stretch, _: touch(stretch), np.array_split(self._out, self._workers.threads))
        return SharedOutput(self._out, np.zeros(1, np.int64))

    def open_part(self, sizes: list[int]) -> Writer:
        return self

    def window(self, offset: int, size: int) -> Bytes:
        return self._out[offset : offset + size]

    def count(self, size: int) -> None:
        self.written += size

    def write(self, offset: int, data: Bytes | bytes) -> None:
        self.window(offset, len(data))[:] = np.frombuffer(data, np.uint8)
        self.count(len(data))

    def preallocate(self) -> None:
        """The array is there already."""

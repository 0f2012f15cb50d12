"""Buffers that are allocated once and reused."""

import contextlib
from collections.abc import Iterator

import numpy as np

from fastcdc._types import Bytes
from fastcdc.engine.meter import Meter
from fastcdc.kernels.memory import reserve, touch


class Buffer:
    """Grows to the largest size asked for. Growing counts as `alloc`, page faults included."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._bytes: Bytes = np.empty(0, np.uint8)
        self._touched = 0

    def take(self, size: int, expected: int | None = None) -> Bytes:
        """`size` bytes of undefined content, of which the caller expects to use the first `expected`."""
        used = size if expected is None else min(size, expected)
        if size > len(self._bytes) or used > self._touched:
            with self._meter.phase("alloc"):
                if size > len(self._bytes):
                    # Sizes vary a little from round to round.
                    self._bytes, self._touched = reserve(size + size // 8), 0
                touch(self._bytes[self._touched : used])
                self._touched = used
        return self._bytes[:size]


class Pool:
    """As many buffers as were ever in use at once."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._free: list[Buffer] = []

    @contextlib.contextmanager
    def borrow(self) -> Iterator[Buffer]:
        try:
            buffer = self._free.pop()
        except IndexError:
            buffer = Buffer(self._meter)
        yield buffer
        self._free.append(buffer)

"""Large buffers on huge pages, with the page faults paid at a known time."""

import contextlib
import mmap
from typing import Any

import numpy as np

from fastcdc._types import Bytes

HUGE_PAGE = 2 << 20


def reserve(size: int) -> Bytes:
    """Address space for `size` bytes. Memory is spent only on the pages that get touched."""
    if size < HUGE_PAGE:
        return np.empty(size, np.uint8)
    try:
        region = mmap.mmap(-1, size + HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except (OSError, OverflowError) as error:
        raise MemoryError(f"can't allocate {size:,} bytes") from error
    whole = np.frombuffer(region, np.uint8)
    start = -whole.ctypes.data % HUGE_PAGE
    # Huge pages are a bonus that some kernels lack. The tail stays on small pages, so as not to round up.
    with contextlib.suppress(AttributeError, OSError):
        region.madvise(mmap.MADV_HUGEPAGE, start, size - size % HUGE_PAGE)
    return whole[start : start + size]


def touch(buffer: Bytes) -> None:
    """Fault in the pages of a buffer whose contents don't matter."""
    buffer[:: mmap.PAGESIZE] = 0


def release(reserved: Bytes, start: int, end: int) -> None:
    """Give back the huge pages between two multiples of their size, in a buffer from `reserve`."""
    whole: Any = reserved.base
    whole.base.obj.madvise(mmap.MADV_DONTNEED, reserved.ctypes.data - whole.ctypes.data + start, end - start)

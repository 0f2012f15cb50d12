"""Whether two arrays are the same memory, even at different addresses, as two maps of one file are."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


def _is_private(array: NDArray[Any]) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array.flags.owndata or isinstance(array.base, bytes | bytearray)


def _file_extents(array: NDArray[Any], maps: list[str]) -> Iterator[tuple[list[str], int, int]]:
    """The device and inode, the first byte and the end of each stretch of a file that the array spans."""
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)]
    low = array.ctypes.data + sum(reach for reach in reaches if reach < 0)
    high = array.ctypes.data + sum(reach for reach in reaches if reach > 0) + array.itemsize
    for addresses, _, offset, *file in (line.split()[:5] for line in maps):
        start, end = (int(address, 16) for address in addresses.split("-"))
        if file[0] != "00:00" and start < high and low < end:
            shift = int(offset, 16) - start
            yield file, max(low, start) + shift, min(high, end) + shift


def may_overlap(first: NDArray[Any], second: NDArray[Any]) -> bool:
    if np.may_share_memory(first, second):
        return True
    if _is_private(first) or _is_private(second):
        return False
    try:
        with open("/proc/self/maps", errors="replace") as listing:
            maps = listing.readlines()
    except OSError:
        return True
    others = list(_file_extents(second, maps))
    return any(
        file == other and start < other_end and other_start < end
        for file, start, end in _file_extents(first, maps)
        for other, other_start, other_end in others
    )

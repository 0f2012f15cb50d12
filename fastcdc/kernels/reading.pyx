# distutils: sources = csrc/files.c
"""Reading many extents of a file in one call."""

import os

import numpy as np

from libc.stdint cimport INT64_MAX, int64_t, uint8_t


cdef extern from "files.h" nogil:
    int64_t files_read(int, const int64_t *, const int64_t *, const int64_t *, size_t, uint8_t *)
    int64_t files_read_samples(int, const int64_t *, const int64_t *, const int64_t *, size_t, uint8_t *)

cdef extern from "lines.h" nogil:
    size_t c_first_ragged_line "first_ragged_line"(const uint8_t *, size_t, size_t, uint8_t)


def read_extents(int fd, offsets, sizes, out):
    """Read the extents end to end into `out`. Returns the bytes read, fewer if the file ends."""
    return read_extents_to(fd, offsets, sizes, np.cumsum(sizes) - sizes, out)


def read_extents_to(int fd, offsets, sizes, places, out, bint samples=False):
    """Read each extent to its place in `out`. `samples` suits many small extents that lie far apart."""
    cdef const int64_t[::1] source = np.ascontiguousarray(offsets, np.int64)
    cdef const int64_t[::1] size = np.ascontiguousarray(sizes, np.int64)
    cdef const int64_t[::1] place = np.ascontiguousarray(places, np.int64)
    if not out.flags.c_contiguous:
        raise ValueError("the buffer must be contiguous")
    cdef uint8_t[::1] target = out.reshape(-1)
    cdef Py_ssize_t i, count = source.shape[0]
    cdef int64_t result
    if size.shape[0] != count or place.shape[0] != count:
        raise ValueError("every extent needs an offset, a size and a place")
    for i in range(count):
        if size[i] < 0 or not 0 <= source[i] <= INT64_MAX - size[i] or not 0 <= place[i] <= target.shape[0] - size[i]:
            raise ValueError(f"extent {i} is negative or doesn't fit in the buffer")
    if count == 0 or target.shape[0] == 0:
        return 0
    with nogil:
        if samples:
            result = files_read_samples(fd, &source[0], &size[0], &place[0], count, &target[0])
        else:
            result = files_read(fd, &source[0], &size[0], &place[0], count, &target[0])
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def first_ragged_line(const uint8_t[::1] records, Py_ssize_t width, uint8_t ending):
    """The first record that isn't exactly one line ending in the byte `ending`, or None."""
    if width < 1 or records.shape[0] % width:
        raise ValueError("the buffer must hold whole records")
    cdef size_t found = 0, count = records.shape[0] // width
    if count:
        with nogil:
            found = c_first_ragged_line(&records[0], count, width, ending)
    return found if found < count else None

# distutils: sources = csrc/fingerprint.c
"""Checksums of a scheme's files, added up from whichever ranges of them pass by."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef extern from "fingerprint.h" nogil:
    uint64_t fingerprint(const uint8_t *, size_t, uint64_t)

cdef extern from * nogil:
    """
    #define add_atomically(target, value) __atomic_fetch_add(target, value, __ATOMIC_RELAXED)
    """
    void add_atomically(uint64_t *, uint64_t)


cdef class Tally:
    """For each file, the checksum and the number of the units seen. A unit has `unit` bytes. Any thread may add.

    `bounds` has each file's first unit, and the end of the last. A range that crosses one is cut there or, without
    `cut`, counts wholly for the file in which it starts.
    """

    cdef readonly object checksums, units
    cdef const int64_t[::1] bounds
    cdef uint64_t[::1] sums, seen
    cdef int64_t unit
    cdef bint cut

    def __cinit__(self, bounds, int64_t unit, bint cut=True):
        bounds = np.array(bounds, np.int64)
        if len(bounds) < 2 or bounds[0] != 0 or (np.diff(bounds) < 0).any() or unit < 1:
            raise ValueError("the bounds must ascend from 0, and a unit must have bytes")
        self.bounds, self.unit, self.cut = bounds, unit, cut
        self.sums = self.checksums = np.zeros(len(bounds) - 1, np.uint64)
        self.seen = self.units = np.zeros(len(bounds) - 1, np.uint64)

    def add(self, int64_t start, const uint8_t[::1] data):
        """The units in `data`, the first of which has the number `start`."""
        cdef int64_t count = data.shape[0] // self.unit
        cdef bint fits
        with nogil:
            fits = self._add(&start, &count, 1, &data[0], data.shape[0])
        if not fits:
            raise ValueError("the range lies outside the files")

    def add_ranges(self, const int64_t[::1] starts, const int64_t[::1] counts, const uint8_t[::1] data):
        """Ranges of units that lie end to end at the start of `data`."""
        cdef bint fits = starts.shape[0] == counts.shape[0]
        with nogil:
            fits = fits and self._add(&starts[0], &counts[0], starts.shape[0], &data[0], data.shape[0])
        if not fits:
            raise ValueError("the ranges lie outside the files or the buffer")

    cdef bint _add(
        self, const int64_t *starts, const int64_t *counts, Py_ssize_t ranges, const uint8_t *data, int64_t room
    ) noexcept nogil:
        cdef Py_ssize_t files = self.sums.shape[0], i, file, high, middle
        cdef int64_t start, left, here
        for i in range(ranges):
            start, left, file, high = starts[i], counts[i], 0, files
            if left and not (0 < left <= room // self.unit and 0 <= start <= self.bounds[files] - left):
                return False
            while high - file > 1:
                middle = (file + high) >> 1
                file, high = (middle, high) if self.bounds[middle] <= start else (file, middle)
            while left:
                here = min(left, self.bounds[file + 1] - start) if self.cut else left
                add_atomically(&self.sums[file], fingerprint(data, here * self.unit, start * self.unit))
                add_atomically(&self.seen[file], here)
                data, room = data + here * self.unit, room - here * self.unit
                start, left, file = start + here, left - here, file + 1
        return True

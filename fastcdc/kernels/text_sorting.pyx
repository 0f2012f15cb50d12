# distutils: sources = csrc/text_items.c csrc/text_sort.c
"""Stable sorting of buckets of text that fit in a processor cache."""

from libc.stdint cimport int64_t, uint8_t, uint64_t

from fastcdc.kernels.extents cimport fits
from fastcdc.kernels.text_rows cimport TEXT_NO_MEMORY, byte_list, make_room, text_row, text_status

import numpy as np


cdef extern from "text_sort.h" nogil:
    ctypedef struct row_sorter:
        bint keyed, tagged, descending
        byte_list rows
        size_t row_bytes

    void free_sorter(row_sorter *sorter)
    text_status add_stored_rows(
        row_sorter *sorter, const uint8_t *piece, size_t size, const uint8_t *next, size_t next_size
    )
    const uint64_t *sort_rows(row_sorter *sorter)
    void write_rows(row_sorter *sorter, const uint64_t *order, uint8_t *out)


cdef class TextSorter:
    """Keeps its scratch memory from call to call, so each thread needs its own."""

    cdef row_sorter sorter

    def __cinit__(self, order):
        self.sorter.keyed, self.sorter.descending = bool(order.copied_keys), order.is_descending_line

    def __dealloc__(self):
        free_sorter(&self.sorter)

    cdef void begin(self, bint tagged) noexcept:
        self.sorter.tagged, self.sorter.rows.size, self.sorter.row_bytes = tagged, 0, 0

    def argsort(self, list keys):
        """The indices that put these keys in order."""
        self.begin(False)
        cdef text_row *rows = <text_row *>make_room(&self.sorter.rows, len(keys) * sizeof(text_row))
        cdef bytes key
        cdef Py_ssize_t i
        if not rows:
            raise MemoryError
        for i, key in enumerate(keys):
            rows[i] = text_row(<const uint8_t *>key, len(key), 0)
        self.sorter.rows.size = len(keys) * sizeof(text_row)
        cdef const uint64_t *order = sort_rows(&self.sorter)
        if not order:
            raise MemoryError
        return np.frombuffer((<const char *>order)[: len(keys) * sizeof(uint64_t)], np.int64)

    def merge(
        self, const uint8_t[::1] first, const uint8_t[::1] second, const uint8_t[::1] in_second,
        int64_t[::1] cursors, const int64_t[:, ::1] sizes, bint tagged, uint8_t[::1] out,
    ):
        """Sort buckets whose rows are spread over runs into `out`, end to end. Returns the bytes written.

        Run r stores `sizes[b, r]` bytes of bucket b. They start at byte `cursors[r]` of `first` or, where
        `in_second[r]`, of `second`; the cursors advance. Equal keys are ordered by tag, then by run.
        """
        cdef Py_ssize_t bucket, run, runs = cursors.shape[0], later
        cdef int64_t written = 0, size
        cdef const uint8_t *buffers[2]
        cdef const uint64_t *order
        cdef text_status status
        if not runs == in_second.shape[0] == sizes.shape[1]:
            raise ValueError("the tables differ in their number of runs")
        buffers[0], buffers[1] = &first[0], &second[0]
        self.begin(tagged)
        with nogil:
            for bucket in range(sizes.shape[0]):
                for run in range(runs):
                    size = second.shape[0] if in_second[run] else first.shape[0]
                    if not fits(cursors[run], sizes[bucket, run], size):
                        raise ValueError("a bucket lies outside its buffer")
                for run in range(runs):
                    later = min(run + 1, runs - 1)
                    status = add_stored_rows(
                        &self.sorter, buffers[in_second[run] != 0] + cursors[run], sizes[bucket, run],
                        buffers[in_second[later] != 0] + cursors[later], sizes[bucket, later],
                    )
                    if status == TEXT_NO_MEMORY:
                        raise MemoryError
                    if status:
                        raise ValueError("a run doesn't hold whole rows")
                    cursors[run] += sizes[bucket, run]
                size = self.sorter.row_bytes
                if not fits(written, size, out.shape[0]):
                    raise ValueError("the buckets don't fit in out")
                order = sort_rows(&self.sorter)
                if not order:
                    raise MemoryError
                write_rows(&self.sorter, order, &out[written])
                written += size
        return written

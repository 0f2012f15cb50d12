# distutils: sources = csrc/bucket_sort.c csrc/keys.c
"""Stable sorting of buckets that fit in a processor cache."""

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from fastcdc.kernels.extents cimport fits
from fastcdc.kernels.records cimport record_layout, record_tag, to_c


cdef extern from "bucket_sort.h" nogil:
    const int64_t MAX_BUCKET_RECORDS
    size_t bucket_scratch_size(size_t count)
    void sort_bucket(
        record_layout layout, bint tagged, const uint8_t **records, size_t count, size_t next, uint8_t *out,
        void *scratch,
    )


cdef class BucketSorter:
    """Keeps its scratch memory from call to call, so each thread needs its own."""

    cdef record_layout layout
    cdef object owner  # of the key's terms
    cdef const uint8_t **records
    cdef size_t capacity

    def __cinit__(self, layout):
        self.layout, self.owner = to_c(layout), layout

    def __dealloc__(self):
        free(self.records)

    cdef uint8_t *make_room(self, int64_t count, size_t extra) except NULL nogil:
        """Room for `count` pointers, then the sort's scratch memory, then `extra` bytes, which it returns."""
        if count > MAX_BUCKET_RECORDS:
            with gil:
                raise ValueError("a bucket is too large")
        cdef size_t size = count * sizeof(void *) + bucket_scratch_size(count)
        if size + extra > self.capacity:
            free(self.records)
            self.capacity = (size + extra) * 9 // 8
            self.records = <const uint8_t **>malloc(self.capacity)
            if not self.records:
                self.capacity = 0
                with gil:
                    raise MemoryError
        return <uint8_t *>self.records + size

    def sort_in_place(self, uint8_t[::1] data, const int64_t[::1] counts):
        """Sort each of the buckets that lie end to end in `data`."""
        cdef int64_t size = self.layout.record_size, at = 0, count, i
        cdef Py_ssize_t bucket
        cdef uint8_t *copy
        with nogil:
            for bucket in range(counts.shape[0]):
                count = counts[bucket]
                if not (0 <= count <= data.shape[0] and fits(at, count * size, data.shape[0])):
                    raise ValueError("a bucket lies outside its buffer")
                if count > 1:
                    copy = self.make_room(count, count * size)
                    for i in range(count):
                        self.records[i] = &data[at + i * size]
                    sort_bucket(self.layout, False, self.records, count, count * size, copy, self.records + count)
                    memcpy(&data[at], copy, count * size)
                at += count * size

    def merge(
        self, const uint8_t[::1] first, const uint8_t[::1] second, const uint8_t[::1] in_second,
        int64_t[::1] cursors, const int64_t[:, ::1] counts, bint tagged, uint8_t[::1] out,
    ):
        """Sort buckets whose records are spread over runs into `out`, end to end. Returns the bytes written.

        Run r has `counts[b, r]` records of bucket b. They start at byte `cursors[r]` of `first` or, where
        `in_second[r]`, of `second`; the cursors advance. Equal keys are ordered by tag, then by run.
        """
        cdef int64_t size = self.layout.record_size, stride = size + (sizeof(record_tag) if tagged else 0)
        cdef int64_t at = 0, total, count, room, piece, i
        cdef Py_ssize_t bucket, run
        cdef const uint8_t *start
        if not cursors.shape[0] == in_second.shape[0] == counts.shape[1]:
            raise ValueError("the tables differ in their number of runs")
        with nogil:
            for bucket in range(counts.shape[0]):
                total = 0
                for run in range(counts.shape[1]):
                    count, room = counts[bucket, run], second.shape[0] if in_second[run] else first.shape[0]
                    if not (0 <= count <= room and fits(cursors[run], count * stride, room)):
                        raise ValueError("a run lies outside its buffer")
                    total += count
                if not fits(at, total * size, out.shape[0]):
                    raise ValueError("the buckets don't fit in out")
                self.make_room(total, 0)
                total = 0
                for run in range(counts.shape[1]):
                    count = counts[bucket, run]
                    start = &second[cursors[run]] if in_second[run] else &first[cursors[run]]
                    for i in range(count):
                        self.records[total + i] = start + i * stride
                    total += count
                    cursors[run] += count * stride
                piece = total * stride // max(counts.shape[1], 1)
                sort_bucket(self.layout, tagged, self.records, total, piece, &out[at], self.records + total)
                at += total * size
        return at

# distutils: sources = csrc/classify.c csrc/keys.c csrc/scatter.c
"""Dealing records to buckets, keeping their order within each.

Records come as segments of one buffer: segment i is `counts[i]` records from byte `offsets[i]` on, and
`positions[i]` is the place of its first record in the whole input.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t
from libc.stdlib cimport free
from libc.string cimport memset

from fastcdc.kernels.extents cimport fits
from fastcdc.kernels.records cimport record_layout, record_tag, to_c

import numpy as np


cdef extern from "classify.h" nogil:
    const int MAX_SPLITTERS

    ctypedef struct splitters:
        pass

    splitters *splitters_new(record_layout layout, const uint8_t *keys, const int64_t *positions, size_t count)
    void splitters_free(splitters *self)
    void classify(
        const splitters *self, const uint8_t *records, size_t count, int64_t position, uint16_t *buckets,
        int64_t *histogram,
    )

cdef extern from "scatter.h" nogil:
    bint scatter(
        const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets, const record_tag *tag,
        int64_t *cursors, uint8_t *out, size_t room,
    )

    ctypedef struct far_scatter:
        void *lines

    void far_begin(far_scatter *self, size_t record_size, int64_t *cursors, size_t buckets, uint8_t *out, size_t room)
    bint far_add(far_scatter *self, const uint8_t *records, size_t count, const uint16_t *buckets)
    void far_end(far_scatter *self)
    void scatter_kept(
        const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets, const uint8_t *keep,
        int64_t *cursors, uint8_t *out,
    )

cdef enum:
    # A larger segment's copy won't stay in the caches.
    CACHED_BYTES = 12 << 20

MAX_BUCKETS = MAX_SPLITTERS + 1
TAG_SIZE = sizeof(record_tag)


cdef class Splitters:
    """Sorted (key, position) pairs. A record's bucket is the number of them that it equals or exceeds."""

    cdef splitters *lookup
    cdef object layout  # owns the key's terms
    cdef int64_t record_size
    cdef const uint8_t[:, ::1] keys
    cdef const int64_t[::1] positions
    cdef readonly Py_ssize_t buckets

    def __cinit__(self, layout, keys, positions):
        if keys.shape != (len(positions), layout.key_size) or len(positions) > MAX_SPLITTERS:
            raise ValueError("the splitters' keys and positions don't match, or are too many")
        self.keys, self.positions = np.array(keys, order="C"), np.array(positions)
        pairs = [(key.tobytes(), position) for key, position in zip(keys, positions.tolist())]
        if pairs != sorted(pairs):
            raise ValueError("the splitters aren't sorted")
        self.layout, self.record_size, self.buckets = layout, layout.record_size, len(positions) + 1
        self.lookup = splitters_new(to_c(layout), &self.keys[0, 0], &self.positions[0], self.buckets - 1)
        if not self.lookup:
            raise MemoryError

    def __dealloc__(self):
        splitters_free(self.lookup)

    cdef int64_t check(self, const uint8_t[::1] data, const int64_t[::1] offsets, const int64_t[::1] counts) except -1:
        """The number of records in all segments."""
        cdef int64_t total = 0
        cdef Py_ssize_t i
        if offsets.shape[0] != counts.shape[0]:
            raise ValueError("offsets and counts differ in length")
        for i in range(counts.shape[0]):
            if not (0 <= counts[i] <= data.shape[0] and fits(offsets[i], counts[i] * self.record_size, data.shape[0])):
                raise ValueError("a segment lies outside its buffer")
            total += counts[i]
        return total

    def classify(
        self, const uint8_t[::1] data, const int64_t[::1] offsets, const int64_t[::1] counts,
        const int64_t[::1] positions, int64_t[::1] histogram,
    ):
        """Return each record's bucket, and count it in `histogram`."""
        result = np.empty(self.check(data, offsets, counts), np.uint16)
        cdef uint16_t[::1] buckets = result
        cdef Py_ssize_t i, done = 0
        if positions.shape[0] != counts.shape[0] or histogram.shape[0] != self.buckets:
            raise ValueError("positions or histogram has the wrong length")
        with nogil:
            for i in range(counts.shape[0]):
                classify(self.lookup, &data[offsets[i]], counts[i], positions[i], &buckets[done], &histogram[0])
                done += counts[i]
        return result

    def scatter(
        self, const uint8_t[::1] data, const int64_t[::1] offsets, const int64_t[::1] counts,
        const int64_t[::1] tags, const uint16_t[::1] buckets, int64_t[::1] cursors, uint8_t[::1] out,
    ):
        """Copy each record to its bucket's byte cursor in `out`, followed by its segment's tag, if any."""
        cdef Py_ssize_t i, done = 0
        cdef record_tag tag = 0
        cdef const record_tag *tagging = NULL if tags is None else &tag
        cdef uint16_t highest = 0
        cdef bint fitted
        cdef far_scatter far
        if buckets.shape[0] != self.check(data, offsets, counts) or (tagging and tags.shape[0] != counts.shape[0]):
            raise ValueError("buckets or tags has the wrong length")
        with nogil:
            for i in range(buckets.shape[0]):
                highest = max(highest, buckets[i])
            if highest >= cursors.shape[0]:
                raise ValueError("a bucket has no cursor")
            for i in range(counts.shape[0]):
                if tagging:
                    tag = <record_tag>tags[i]
                    if tag != tags[i]:
                        raise ValueError("a tag is out of range")
                if tagging or counts[i] * self.record_size < CACHED_BYTES:
                    fitted = scatter(
                        &data[offsets[i]], self.record_size, counts[i], &buckets[done], tagging, &cursors[0], &out[0],
                        out.shape[0],
                    )
                else:
                    far_begin(&far, self.record_size, &cursors[0], cursors.shape[0], &out[0], out.shape[0])
                    fitted = far_add(&far, &data[offsets[i]], counts[i], &buckets[done])
                    far_end(&far)
                if not fitted:
                    raise ValueError("a cursor leads outside out")
                done += counts[i]


cdef class Partitioner:
    """Cuts each segment into a chunk per bucket, and writes those that `keep` marks to `out`, end to end.

    `keep` and `sizes` have a row for each segment and a column for each bucket. `sizes` gets the bytes
    of the chunks written, and 0 for the rest. `data` may be refilled between calls of `advance`.
    """

    cdef Splitters splitters
    cdef const uint8_t[::1] data
    cdef int64_t[::1] offsets, counts, positions, cursors
    cdef const uint8_t[:, ::1] keep
    cdef int64_t[:, ::1] sizes
    cdef uint8_t[::1] out
    cdef uint16_t[::1] buckets
    cdef Py_ssize_t segment
    cdef readonly int64_t written

    def __cinit__(self, Splitters splitters not None, data, offsets, counts, positions, keep, sizes, out):
        self.splitters, self.data, self.sizes, self.out = splitters, data, sizes, out
        # Copies, which stay as they were checked.
        self.offsets, self.counts, self.positions = np.array(offsets), np.array(counts), np.array(positions)
        self.keep = np.not_equal(keep, 0).view(np.uint8)
        splitters.check(self.data, self.offsets, self.counts)
        if not keep.shape == sizes.shape == (len(counts), splitters.buckets) or len(positions) != len(counts):
            raise ValueError("keep, sizes or positions has the wrong shape")
        self.buckets = np.empty(counts.max(initial=0), np.uint16)
        self.cursors = np.empty(splitters.buckets, np.int64)

    def advance(self, Py_ssize_t segments):
        """Take the next segments, or as many as are left."""
        cdef Py_ssize_t bucket, i, end = self.segment + min(segments, self.counts.shape[0] - self.segment)
        cdef int64_t size = self.splitters.record_size
        cdef int64_t *sizes
        cdef const uint8_t *records
        with nogil:
            for i in range(self.segment, end):
                records, sizes = &self.data[self.offsets[i]], &self.sizes[i, 0]
                memset(sizes, 0, self.cursors.shape[0] * sizeof(int64_t))
                classify(self.splitters.lookup, records, self.counts[i], self.positions[i], &self.buckets[0], sizes)
                for bucket in range(self.cursors.shape[0]):
                    sizes[bucket] *= size * self.keep[i, bucket]
                    self.cursors[bucket] = self.written
                    self.written += sizes[bucket]
                if self.written > self.out.shape[0]:
                    raise ValueError("the chunks don't fit in out")
                scatter_kept(
                    records, size, self.counts[i], &self.buckets[0], &self.keep[i, 0], &self.cursors[0], &self.out[0]
                )
                self.segment = i + 1


cdef class Dealer:
    """Deals a stretch of records to buckets in two passes, each of which may take it in any pieces.

    All go through `count`. Then `aim` says where each bucket's share begins, and all go through `deal`.
    Each record's bucket is kept between the passes in 2 bytes or, without `remember`, found again.
    """

    cdef Splitters splitters
    cdef int64_t position, records, counted, dealt
    cdef uint16_t[::1] buckets
    cdef int64_t[::1] totals, recounted, cursors
    cdef uint8_t[::1] out
    cdef bint remember, aimed
    cdef far_scatter far

    def __cinit__(self, Splitters splitters not None, int64_t position, int64_t records, bint remember=True):
        self.splitters, self.position, self.records, self.remember = splitters, position, records, remember
        self.buckets = np.empty(records if remember else 0, np.uint16)
        self.totals, self.recounted = np.zeros((2, splitters.buckets), np.int64)

    def __dealloc__(self):
        free(self.far.lines)

    @property
    def histogram(self):
        return np.array(self.totals)

    cdef int64_t records_in(self, Py_ssize_t size, int64_t left) except -1:
        if size % self.splitters.record_size or size // self.splitters.record_size > left:
            raise ValueError("the piece isn't whole records of this stretch")
        return size // self.splitters.record_size

    cdef Py_ssize_t place_for(self, int64_t done, int64_t count) except -1:
        """Where in `buckets` those of the next records are."""
        if self.remember:
            return done
        if count > self.buckets.shape[0]:
            self.buckets = np.empty(count, np.uint16)
        return 0

    def count(self, const uint8_t[::1] piece):
        cdef int64_t done = self.counted, count = self.records_in(piece.shape[0], self.records - done)
        cdef Py_ssize_t place = self.place_for(done, count)
        cdef uint16_t *buckets = &self.buckets[place]
        with nogil:
            classify(self.splitters.lookup, &piece[0], count, self.position + done, buckets, &self.totals[0])
        self.counted += count

    def aim(self, cursors, out):
        if self.aimed or self.counted < self.records or len(cursors) != self.splitters.buckets:
            raise ValueError("aim comes once, after all are counted, with a cursor for each bucket")
        self.cursors, self.out, self.aimed = np.array(cursors), out, True
        far_begin(&self.far, self.splitters.record_size, &self.cursors[0], len(cursors), &self.out[0], len(self.out))

    def deal(self, const uint8_t[::1] piece):
        cdef int64_t count = self.records_in(piece.shape[0], self.counted - self.dealt)
        cdef Py_ssize_t place = self.place_for(self.dealt, count)
        cdef uint16_t *buckets = &self.buckets[place]
        if not self.aimed:
            raise ValueError("aim comes first")
        with nogil:
            if not self.remember:
                classify(
                    self.splitters.lookup, &piece[0], count, self.position + self.dealt, buckets, &self.recounted[0]
                )
            if not far_add(&self.far, &piece[0], count, buckets):
                raise ValueError("a cursor leads outside out")
            self.dealt += count
            if self.dealt == self.counted:
                far_end(&self.far)
        if self.dealt == self.counted and not self.remember and not np.array_equal(self.totals, self.recounted):
            raise ValueError("the records changed while they were being sorted")

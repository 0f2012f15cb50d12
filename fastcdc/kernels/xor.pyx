# distutils: sources = csrc/xor.c
"""Encoding and decoding of packets. coding/pieces.py explains how chunks are cut.

Tables have a row for each group and a column for each member; `own` is this rank's column in each row.
`offsets` and `sizes` locate in `source` the chunk that each member lacks, and `lengths` are the packets'.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from fastcdc.kernels.extents cimport fits


cdef extern from "xor.h" nogil:
    ctypedef struct xor_piece:
        const uint8_t *bytes
        size_t size

    void xor_pieces(uint8_t *out, size_t size, xor_piece *pieces, size_t count)


cdef enum:
    # A copy of fewer bytes is over sooner than another thread could take the GIL and give it back.
    LONG_COPY = 128 << 10


cdef class _Chunks:
    cdef const uint8_t[::1] source
    cdef const int64_t[:, ::1] offsets, sizes, lengths
    cdef const int64_t[::1] own
    cdef Py_ssize_t groups, width
    cdef xor_piece *pieces

    def __cinit__(self, source, offsets, sizes, lengths, own):
        cdef Py_ssize_t row, member
        self.source, self.offsets, self.sizes, self.lengths, self.own = source, offsets, sizes, lengths, own
        self.groups, self.width = self.sizes.shape[0], self.sizes.shape[1]
        if not (offsets.shape == sizes.shape == lengths.shape and len(own) == self.groups):
            raise ValueError("the tables differ in shape")
        for row in range(self.groups):
            if not 0 <= self.own[row] < self.width:
                raise ValueError("no such member")
            for member in range(self.width):
                if not (0 <= self.lengths[row, member] < 1LL << 40 and self.sizes[row, member] >= 0):
                    raise ValueError("a length is out of range")
                if member != self.own[row] and not fits(
                    self.offsets[row, member], self.sizes[row, member], self.source.shape[0]
                ):
                    raise ValueError("a chunk lies outside its buffer")
        self.pieces = <xor_piece *>malloc((self.width + 1) * sizeof(xor_piece))
        if not self.pieces:
            raise MemoryError

    def __dealloc__(self):
        free(self.pieces)

    cdef size_t collect(self, Py_ssize_t row, Py_ssize_t sender, int64_t earlier) noexcept nogil:
        """List the pieces of a packet that this rank holds. `earlier` sums the packets before it."""
        cdef size_t count = 0
        cdef Py_ssize_t member
        cdef int64_t start
        for member in range(self.width):
            start = earlier - self.lengths[row, member] if member < sender else earlier
            if member != sender and member != self.own[row] and start < self.sizes[row, member]:
                self.pieces[count].bytes = &self.source[self.offsets[row, member] + start]
                self.pieces[count].size = self.sizes[row, member] - start
                count += 1
        return count


def encode(source, offsets, sizes, lengths, own, uint8_t[::1] out):
    """Write this rank's packet for each group to `out`, end to end."""
    cdef _Chunks chunks = _Chunks(source, offsets, sizes, lengths, own)
    cdef Py_ssize_t row, sender, member
    cdef int64_t earlier, length, at = 0
    with nogil:
        for row in range(chunks.groups):
            sender, earlier = chunks.own[row], 0
            for member in range(sender):
                earlier += chunks.lengths[row, member]
            length = chunks.lengths[row, sender]
            if not fits(at, length, out.shape[0]):
                raise ValueError("the packets don't fit in out")
            if length:
                xor_pieces(&out[at], length, chunks.pieces, chunks.collect(row, sender, earlier))
            at += length


def decode(
    source, offsets, sizes, lengths, own, const uint8_t[::1] inbox, const int64_t[:, ::1] in_offsets, uint8_t[::1] out
):
    """Write the chunk that this rank lacks in each group to `out`, end to end."""
    cdef _Chunks chunks = _Chunks(source, offsets, sizes, lengths, own)
    cdef Py_ssize_t row, sender
    cdef int64_t earlier, left, length, at = 0
    cdef size_t count
    if in_offsets.shape[0] != chunks.groups or in_offsets.shape[1] != chunks.width:
        raise ValueError("the tables differ in shape")
    with nogil:
        for row in range(chunks.groups):
            earlier, left = 0, chunks.sizes[row, chunks.own[row]]
            if not fits(at, left, out.shape[0]):
                raise ValueError("the chunks don't fit in out")
            for sender in range(chunks.width):
                length = min(chunks.lengths[row, sender], left)
                if length and sender != chunks.own[row]:
                    if not fits(in_offsets[row, sender], length, inbox.shape[0]):
                        raise ValueError("a packet lies outside the inbox")
                    count = chunks.collect(row, sender, earlier)
                    chunks.pieces[count].bytes = &inbox[in_offsets[row, sender]]
                    chunks.pieces[count].size = length
                    xor_pieces(&out[at], length, chunks.pieces, count + 1)
                    at += length
                    left -= length
                earlier += chunks.lengths[row, sender]
            if left:
                raise ValueError("the packets are too short for the chunk")


cdef class Packer:
    """Hands out the bytes of some extents of `source`, end to end, a message at a time."""

    cdef object source
    cdef const uint8_t[::1] data
    cdef const int64_t[::1] offsets, sizes
    # The extent that comes next, and how much of it has been handed out.
    cdef Py_ssize_t index
    cdef int64_t used
    cdef readonly int64_t bytes_left

    def __cinit__(self, source, offsets, sizes):
        cdef Py_ssize_t index
        self.source, self.data, self.offsets, self.sizes = source, source, offsets, sizes
        if self.offsets.shape[0] != self.sizes.shape[0]:
            raise ValueError("offsets and sizes differ in length")
        for index in range(self.sizes.shape[0]):
            if not fits(self.offsets[index], self.sizes[index], self.data.shape[0]):
                raise ValueError("an extent lies outside its buffer")
            self.bytes_left += self.sizes[index]

    def take(self, int64_t most):
        """The next `most` bytes, or all that are left. What lies in one extent isn't copied."""
        cdef int64_t start, length = min(most, self.bytes_left)
        cdef char *packed
        if length < 1:
            raise ValueError("no bytes are left, or none were asked for")
        self.bytes_left -= length
        while self.used == self.sizes[self.index]:
            self.index, self.used = self.index + 1, 0
        if self.sizes[self.index] - self.used >= length:
            start = self.offsets[self.index] + self.used
            self.used += length
            return self.source[start : start + length]
        message = PyBytes_FromStringAndSize(NULL, length)
        packed = message
        if length < LONG_COPY:
            self.copy(packed, length)
        else:
            with nogil:
                self.copy(packed, length)
        return message

    cdef void copy(self, char *out, int64_t length) noexcept nogil:
        cdef int64_t piece
        while length:
            if self.used == self.sizes[self.index]:
                self.index, self.used = self.index + 1, 0
            piece = min(self.sizes[self.index] - self.used, length)
            memcpy(out, &self.data[self.offsets[self.index] + self.used], piece)
            out, length, self.used = out + piece, length - piece, self.used + piece

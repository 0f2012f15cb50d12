# distutils: sources = csrc/checking.c
"""Checksums and order of records."""

from libc.stdint cimport UINT32_MAX, uint8_t, uint64_t


cdef extern from "checking.h" nogil:
    ctypedef struct key_order:
        size_t duplicates, unordered, first_unordered
    uint64_t sum_crc32(const uint8_t *records, size_t count, size_t size)
    key_order scan_keys(const uint8_t *keys, size_t count, size_t stride, size_t key_size)


def scan_records(const uint8_t[::1] records, layout):
    """The sum of the records' CRC-32s, duplicate keys, unordered records, and the first of those or None."""
    cdef size_t size = layout.record_size, key_size = layout.key_size, key_offset = layout.key_offset
    cdef size_t count = records.shape[0] // size
    cdef uint64_t checksum = 0
    cdef key_order order = key_order(0, 0, 0)
    if records.shape[0] % size or count > UINT32_MAX or key_offset + key_size > size:
        raise ValueError("the buffer must hold fewer than 2**32 whole records, each with its key")
    if count:
        with nogil:
            checksum = sum_crc32(&records[0], count, size)
            order = scan_keys(&records[key_offset], count, size, key_size)
    return checksum, order.duplicates, order.unordered, order.first_unordered or None

# distutils: sources = csrc/checking.c csrc/keys.c
"""Checksums, keys and order of records."""

from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t

from fastcdc.kernels.records cimport record_layout, to_c

import numpy as np


cdef extern from "checking.h" nogil:
    ctypedef struct key_order:
        size_t duplicates, unordered, first_unordered
    uint64_t sum_crc32(const uint8_t *records, size_t count, size_t size)
    void each_crc32(const uint8_t *records, size_t count, size_t size, uint32_t *crcs)
    void hash_each(const uint8_t *keys, size_t count, size_t size, uint64_t *hashes)
    key_order scan_order(const record_layout *layout, const uint8_t *records, size_t count)

cdef extern from "keys.h" nogil:
    size_t key_words(size_t key_size)
    void normalise_keys(const record_layout *layout, const uint8_t *records, size_t count, uint8_t *keys)


def scan_records(const uint8_t[::1] records, layout):
    """The sum of the records' CRC-32s, duplicate keys, unordered records, and the first of those or None."""
    cdef record_layout form = to_c(layout)
    cdef size_t count = records.shape[0] // form.record_size
    cdef uint64_t checksum = 0
    cdef key_order order = key_order(0, 0, 0)
    if records.shape[0] % form.record_size or count > UINT32_MAX:
        raise ValueError("the buffer must hold fewer than 2**32 whole records, each with its key")
    if count:
        with nogil:
            checksum = sum_crc32(&records[0], count, form.record_size)
            order = scan_order(&form, &records[0], count)
    return checksum, order.duplicates, order.unordered, order.first_unordered or None


def normalised_keys(const uint8_t[::1] records, layout):
    """A new C-contiguous array with a row of `layout.key_size` bytes for each record."""
    cdef record_layout form = to_c(layout)
    cdef size_t count = records.shape[0] // form.record_size
    if records.shape[0] % form.record_size:
        raise ValueError("the buffer must hold whole records")
    if not form.terms:
        rows = np.asarray(records).reshape(count, form.record_size)
        return rows[:, form.key_offset : form.key_offset + form.key_size].copy()
    padded = np.empty((count, 8 * key_words(form.key_size)), np.uint8)
    cdef uint8_t[:, ::1] keys = padded
    with nogil:
        normalise_keys(&form, &records[0], count, &keys[0, 0])
    return np.ascontiguousarray(padded[:, : form.key_size])


def record_crcs(const uint8_t[::1] records, size_t record_size):
    if not record_size or records.shape[0] % record_size:
        raise ValueError("the buffer must hold whole records")
    result = np.empty(records.shape[0] // record_size, np.uint32)
    cdef uint32_t[::1] crcs = result
    with nogil:
        each_crc32(&records[0], crcs.shape[0], record_size, &crcs[0])
    return result


def hash_keys(const uint8_t[:, ::1] keys):
    result = np.empty(keys.shape[0], np.uint64)
    cdef uint64_t[::1] hashes = result
    with nogil:
        hash_each(&keys[0, 0], keys.shape[0], keys.shape[1], &hashes[0])
    return result

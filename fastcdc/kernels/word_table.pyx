# distutils: sources = csrc/word_table.c
"""Counting words. A list of words is one string of UTF-8 bytes, in which a space follows each word."""

import os

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy


cdef extern from "word_table.h" nogil:
    ctypedef struct ByteList:
        uint8_t *data
        size_t size

    ctypedef struct CWordTable "WordTable":
        uint64_t seed[2]
        size_t word_count
        ByteList words

    int word_table_feed(CWordTable *, const uint8_t *, size_t)
    int word_table_add(CWordTable *, const uint8_t *, const int64_t *, const int64_t *, size_t)
    int words_by_frequency(const uint8_t *, const int64_t *, const int64_t *, size_t, int64_t *)
    void word_table_counts(const CWordTable *, int64_t *)
    void word_table_free(CWordTable *)
    uint64_t word_hash(const uint8_t *, size_t)


cdef const int64_t[::1] word_ends(bytes words, Py_ssize_t expected=-1):
    ends = np.flatnonzero(np.frombuffer(words, np.uint8) == ord(" ")).astype(np.int64, copy=False)
    if expected not in (-1, len(ends)):
        raise ValueError(f"there are {len(ends)} words and {expected} counts")
    return ends


cdef class WordTable:
    """Words and their counts, in the order in which they first came. For one thread at a time."""

    cdef CWordTable table

    def __cinit__(self):
        # So that no text can be made to collide on purpose.
        cdef bytes seed = os.urandom(16)
        memcpy(self.table.seed, <const char *>seed, 16)

    def __dealloc__(self):
        word_table_free(&self.table)

    def feed(self, bytes text not None):
        """Count the next bytes of a text, which must end with white space. Returns the list of the new words."""
        cdef const uint8_t *data = text
        cdef size_t size = len(text), known = self.table.words.size
        cdef int failed
        with nogil:
            failed = word_table_feed(&self.table, data, size)
        if failed:
            raise MemoryError("the table of words can't grow")
        return self.table.words.data[known:self.table.words.size] if self.table.words.size > known else b""

    def add(self, bytes words not None, const int64_t[::1] counts not None):
        """Empty words are left out."""
        cdef const int64_t[::1] ends = word_ends(words, counts.shape[0])
        cdef const uint8_t *data = words
        cdef int failed = 0
        if counts.shape[0]:
            with nogil:
                failed = word_table_add(&self.table, data, &ends[0], &counts[0], counts.shape[0])
        if failed:
            raise MemoryError("the table of words can't grow")

    def words(self):
        return self.table.words.data[:self.table.words.size] if self.table.words.size else b""

    def counts(self):
        result = np.empty(self.table.word_count, np.int64)
        cdef int64_t[::1] counts = result
        if counts.shape[0]:
            with nogil:
                word_table_counts(&self.table, &counts[0])
        return result


def assign_ranks(bytes words not None, uint64_t ranks):
    """For each word a rank, by a hash that is the same on every machine."""
    if not ranks:
        raise ValueError("there must be a rank")
    cdef const int64_t[::1] ends = word_ends(words)
    cdef const uint8_t *data = words
    result = np.empty(ends.shape[0], np.int64)
    cdef int64_t[::1] assigned = result
    cdef int64_t i, start = 0
    with nogil:
        for i in range(ends.shape[0]):
            assigned[i] = word_hash(data + start, ends[i] - start) % ranks
            start = ends[i] + 1
    return result


def by_frequency(bytes words not None, const int64_t[::1] counts not None):
    """The words' numbers: the most frequent first, and equally frequent ones in the order of their bytes."""
    cdef const int64_t[::1] ends = word_ends(words, counts.shape[0])
    cdef const uint8_t *data = words
    result = np.empty(counts.shape[0], np.int64)
    cdef int64_t[::1] order = result
    cdef int failed = 0
    if counts.shape[0]:
        with nogil:
            failed = words_by_frequency(data, &ends[0], &counts[0], counts.shape[0], &order[0])
    if failed:
        raise MemoryError("there is no room to sort the words")
    return result


def take_words(bytes words not None, const int64_t[::1] numbers not None):
    """The list of the words with these numbers."""
    cdef const int64_t[::1] starts = np.concatenate([[0], np.asarray(word_ends(words)) + 1]).astype(np.int64)
    cdef const uint8_t *data = words
    cdef int64_t i, size, total = 0
    for i in range(numbers.shape[0]):
        if not 0 <= numbers[i] < starts.shape[0] - 1:
            raise IndexError(f"there is no word {numbers[i]}")
        total += starts[numbers[i] + 1] - starts[numbers[i]]
    result = np.empty(total, np.uint8)
    cdef uint8_t[::1] out = result
    total = 0
    with nogil:
        for i in range(numbers.shape[0]):
            size = starts[numbers[i] + 1] - starts[numbers[i]]
            memcpy(&out[total], data + starts[numbers[i]], size)
            total += size
    return result.tobytes()

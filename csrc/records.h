/* Reading keys and copying records. Key bytes are unsigned, and the leftmost is the most significant. */
#ifndef FASTCDC_RECORDS_H
#define FASTCDC_RECORDS_H

#include <stddef.h>
#include <stdint.h>

#include "cpu.h"

typedef struct {
    size_t record_size, key_size, key_offset;
    /* NULL if the key is raw bytes at key_offset. Otherwise word w of the normalised key (see keys.h) is made of
       the terms from first_terms[w] up to first_terms[w + 1]. */
    const struct key_term *terms;
    const int64_t *first_terms;
    /* NULL, or a table of rows. Each record is then a row's number, as a uint64_t, and the terms lie in that row. */
    const uint8_t *rows;
    size_t row_count;
    ptrdiff_t row_stride;
} record_layout;

/* A stored record may be followed by a tag, which orders records with equal keys. */
typedef uint32_t record_tag;

#define TERASORT_RECORD 100

/* Runs `statement` with SIZE standing for `size`. The common sizes are constants there, and so each of them gets
   its own compiled copy of an inlined loop. */
#define WITH_RECORD_SIZE(size, statement)                                                                        \
    switch (size) {                                                                                              \
        SIZE_CASE(4, statement) SIZE_CASE(8, statement) SIZE_CASE(12, statement) SIZE_CASE(16, statement)        \
        SIZE_CASE(24, statement) SIZE_CASE(32, statement) SIZE_CASE(64, statement)                               \
        SIZE_CASE(TERASORT_RECORD, statement)                                                                    \
    default: { const size_t SIZE = (size); statement; }                                                          \
    }
#define SIZE_CASE(size, statement) case size: { const size_t SIZE = (size); statement; } break;

/* The first min(size, 8) bytes as a number that compares as they do. */
ALWAYS_INLINE uint64_t key_word(const uint8_t *bytes, size_t size) {
    uint64_t word = 0;
    if (__builtin_expect(size < 8, 0)) {
        for (size_t i = 0; i < size; i++) word |= (uint64_t)bytes[i] << (56 - 8 * i);
        return word;
    }
    memcpy(&word, bytes, 8);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* Like memcmp, without a call for the short keys that are usual. */
ALWAYS_INLINE int compare_keys(const uint8_t *left, const uint8_t *right, size_t size) {
    if (size > 16) return memcmp(left, right, size);
    uint64_t a = key_word(left, size), b = key_word(right, size);
    if (a == b && size > 8) a = key_word(left + size - 8, 8), b = key_word(right + size - 8, 8);
    return (a > b) - (a < b);
}

ALWAYS_INLINE void copy_record(uint8_t *restrict to, const uint8_t *restrict from, size_t size) {
    if (__builtin_constant_p(size) || size > 64) {
        memcpy(to, from, size);
    } else if (size > 32) {
        memcpy(to, from, 32);
        memcpy(to + size - 32, from + size - 32, 32);
    } else if (size >= 16) {
        memcpy(to, from, 16);
        memcpy(to + size - 16, from + size - 16, 16);
    } else if (size >= 8) {
        memcpy(to, from, 8);
        memcpy(to + size - 8, from + size - 8, 8);
    } else if (size >= 4) {
        memcpy(to, from, 4);
        memcpy(to + size - 4, from + size - 4, 4);
    } else {
        to[0] = from[0], to[size / 2] = from[size / 2], to[size - 1] = from[size - 1];
    }
}

/* The bits needed to write `value`. */
ALWAYS_INLINE int bit_length(uint64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

#endif

/* Normalised keys: keys of any type as bytes that compare, unsigned and from the left, as the keys should.
   They are made eight bytes at a time, as words whose highest byte is the leftmost. Zeros fill the last word. */
#ifndef FASTCDC_KEYS_H
#define FASTCDC_KEYS_H

#include "records.h"

#define MAX_TYPED_KEY_SIZE 32768

typedef enum { KEY_UINT, KEY_INT, KEY_FLOAT, KEY_DATETIME } key_kind;

/* One number in a record, and its place in one word. A number that spans two words has a term in each. */
typedef struct key_term {
    int64_t offset, size; /* in the record; the size is 1, 2, 4 or 8 */
    int64_t kind, big_endian, descending;
    int64_t start; /* the byte of the word at which the number starts: negative if that is in the word before */
} key_term;

ALWAYS_INLINE size_t key_words(size_t key_size) { return (key_size + 7) / 8; }

/* The number, normalised, in the highest bytes of a word. NaN and "not a time" come last in both directions. */
ALWAYS_INLINE uint64_t normalise_number(const uint8_t *bytes, int size, int kind, int big_endian, int descending) {
    const uint64_t sign = (uint64_t)1 << 63, all = UINT64_MAX << (64 - 8 * size), turn = -(uint64_t)descending;
    uint64_t value = 0;
    memcpy(&value, bytes, size);
    if (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__) value = __builtin_bswap64(value);
    value = big_endian ? __builtin_bswap64(value) : value << (64 - 8 * size);
    switch (kind) {
    case KEY_UINT: return value ^ (turn & all);
    case KEY_INT: return value ^ sign ^ (turn & all);
    case KEY_DATETIME: return (value ^ sign ^ turn) - !descending;
    default: {
        /* A float's magnitude compares as an integer. Counting it up or down from the middle joins both zeros. */
        uint64_t infinity = (uint64_t)(size == 2 ? 0x7c00 : size == 4 ? 0x7f80 : 0x7ff0) << 48;
        uint64_t magnitude = value & ~sign, down = -(value >> 63) ^ turn;
        return magnitude > infinity ? all : sign + ((magnitude ^ down) - down);
    }
    }
}

/* Word `index` of one record's normalised key. The layout must have terms, as for all that follows. */
uint64_t typed_word(const record_layout *layout, const uint8_t *record, size_t index);

/* The same word of many records: words[i] is from records[items[i] & mask]. */
void gather_typed_words(const record_layout *layout, const uint8_t *const *records, const uint64_t *items,
                        uint64_t mask, size_t count, size_t index, uint64_t *words);

/* Writes the normalised keys of records that lie end to end to `keys`, each filled up to whole words. */
void normalise_keys(const record_layout *layout, const uint8_t *records, size_t count, uint8_t *keys);

#endif

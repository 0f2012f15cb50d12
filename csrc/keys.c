/* Each term goes over many records at a time, in a loop that is compiled for its type. */
#include "keys.h"

#define BLOCK 256 /* records, which stay in the cache from one term to the next */

ALWAYS_INLINE void add_numbers(key_term term, int size, int kind, int big_endian, const uint8_t *const *rows,
                               size_t count, uint64_t *restrict words) {
    int left = term.start < 0 ? -8 * term.start : 0, right = term.start > 0 ? 8 * term.start : 0;
    for (size_t i = 0; i < count; i++)
        words[i] |= normalise_number(rows[i] + term.offset, size, kind, big_endian, term.descending) << left >> right;
}

ALWAYS_INLINE void add_sized(key_term term, int size, const uint8_t *const *rows, size_t count, uint64_t *words) {
    if (term.big_endian) add_numbers(term, size, term.kind, 1, rows, count, words);
    else if (term.kind == KEY_INT) add_numbers(term, size, KEY_INT, 0, rows, count, words);
    else if (term.kind == KEY_UINT) add_numbers(term, size, KEY_UINT, 0, rows, count, words);
    else if (term.kind == KEY_FLOAT) add_numbers(term, size, KEY_FLOAT, 0, rows, count, words);
    else add_numbers(term, size, KEY_DATETIME, 0, rows, count, words);
}

static void make_words(const record_layout *layout, size_t index, const uint8_t *const *rows, size_t count,
                       uint64_t *words) {
    memset(words, 0, count * sizeof *words);
    for (int64_t next = layout->first_terms[index]; next < layout->first_terms[index + 1]; next++) {
        key_term term = layout->terms[next];
        if (term.size == 8) add_sized(term, 8, rows, count, words);
        else if (term.size == 4) add_sized(term, 4, rows, count, words);
        else if (term.size == 2) add_sized(term, 2, rows, count, words);
        else add_sized(term, 1, rows, count, words);
    }
}

/* What holds a record's key: the record itself, or the row that it numbers. */
ALWAYS_INLINE const uint8_t *row_of(const record_layout *layout, const uint8_t *record) {
    if (!layout->rows) return record;
    uint64_t number;
    memcpy(&number, record, sizeof number);
    return layout->rows + (ptrdiff_t)(number < layout->row_count ? number : 0) * layout->row_stride;
}

uint64_t typed_word(const record_layout *layout, const uint8_t *record, size_t index) {
    const uint8_t *row = row_of(layout, record);
    uint64_t word;
    make_words(layout, index, &row, 1, &word);
    return word;
}

void gather_typed_words(const record_layout *layout, const uint8_t *const *records, const uint64_t *items,
                        uint64_t mask, size_t count, size_t index, uint64_t *words) {
    const record_layout local = *layout; /* lets the compiler keep the fields in registers */
    int64_t offset = local.terms[local.first_terms[index]].offset;
    const uint8_t *rows[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t here = count - done < BLOCK ? count - done : BLOCK;
        for (size_t i = 0; i < here; i++) {
            rows[i] = row_of(&local, records[items[done + i] & mask]);
            __builtin_prefetch(rows[i] + offset);
        }
        make_words(layout, index, rows, here, words + done);
    }
}

void normalise_keys(const record_layout *layout, const uint8_t *records, size_t count, uint8_t *keys) {
    const record_layout local = *layout;
    size_t width = key_words(local.key_size);
    int64_t ahead = local.terms[0].offset + BLOCK * (local.rows ? local.row_stride : (ptrdiff_t)local.record_size);
    const uint8_t *rows[BLOCK];
    uint64_t words[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t here = count - done < BLOCK ? count - done : BLOCK;
        for (size_t i = 0; i < here; i++) {
            rows[i] = row_of(&local, records + (done + i) * local.record_size);
            __builtin_prefetch((const void *)((uintptr_t)rows[i] + ahead));
        }
        for (size_t index = 0; index < width; index++) {
            make_words(layout, index, rows, here, words);
            for (size_t i = 0; i < here; i++) {
                uint64_t word = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap64(words[i]) : words[i];
                memcpy(keys + 8 * ((done + i) * width + index), &word, 8);
            }
        }
    }
}

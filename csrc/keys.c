/* Each term goes over many records at a time, in a loop that is compiled for its type. */
#include "keys.h"

#define BLOCK 256 /* records, which stay in the cache from one term to the next */
#define PREFETCH_AHEAD 24

/* Where records are: `stride` bytes apart from `first` on or, if `listed`, at list[items[i] & mask]. */
typedef struct {
    int listed;
    const uint8_t *first;
    size_t stride;
    const uint8_t *const *list;
    const uint64_t *items;
    uint64_t mask;
    size_t known; /* how many items may be looked at */
} record_places;

ALWAYS_INLINE void add_numbers(key_term term, int size, int kind, int big_endian, record_places at, size_t count,
                               uint64_t *restrict words) {
    int left = term.start < 0 ? -8 * term.start : 0, right = term.start > 0 ? 8 * term.start : 0;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *record = at.listed ? at.list[at.items[i] & at.mask] : at.first + i * at.stride;
        if (!at.listed)
            __builtin_prefetch((const void *)((uintptr_t)record + term.offset + BLOCK * at.stride));
        else if (i + PREFETCH_AHEAD < at.known)
            __builtin_prefetch(at.list[at.items[i + PREFETCH_AHEAD] & at.mask] + term.offset);
        words[i] |= normalise_number(record + term.offset, size, kind, big_endian, term.descending) << left >> right;
    }
}

ALWAYS_INLINE void add_sized(key_term term, int size, record_places at, size_t count, uint64_t *words) {
    if (term.big_endian) add_numbers(term, size, term.kind, 1, at, count, words);
    else if (term.kind == KEY_INT) add_numbers(term, size, KEY_INT, 0, at, count, words);
    else if (term.kind == KEY_UINT) add_numbers(term, size, KEY_UINT, 0, at, count, words);
    else if (term.kind == KEY_FLOAT) add_numbers(term, size, KEY_FLOAT, 0, at, count, words);
    else add_numbers(term, size, KEY_DATETIME, 0, at, count, words);
}

ALWAYS_INLINE void make_words(const record_layout *layout, size_t index, record_places at, size_t count,
                              uint64_t *words) {
    memset(words, 0, count * sizeof *words);
    for (int32_t next = layout->first_terms[index]; next < layout->first_terms[index + 1]; next++) {
        key_term term = layout->terms[next];
        if (term.size == 8) add_sized(term, 8, at, count, words);
        else if (term.size == 4) add_sized(term, 4, at, count, words);
        else if (term.size == 2) add_sized(term, 2, at, count, words);
        else add_sized(term, 1, at, count, words);
    }
}

uint64_t typed_word(const record_layout *layout, const uint8_t *record, size_t index) {
    uint64_t word;
    make_words(layout, index, (record_places){.first = record}, 1, &word);
    return word;
}

void gather_typed_words(const record_layout *layout, const uint8_t *const *records, const uint64_t *items,
                        uint64_t mask, size_t count, size_t index, uint64_t *words) {
    for (size_t done = 0; done < count; done += BLOCK) {
        record_places at = {.listed = 1, .list = records, .items = items + done, .mask = mask, .known = count - done};
        make_words(layout, index, at, count - done < BLOCK ? count - done : BLOCK, words + done);
    }
}

void normalise_keys(const record_layout *layout, const uint8_t *records, size_t count, uint8_t *keys) {
    size_t width = key_words(layout->key_size);
    uint64_t words[BLOCK];
    for (size_t done = 0; done < count; done += BLOCK) {
        size_t here = count - done < BLOCK ? count - done : BLOCK;
        record_places at = {.first = records + done * layout->record_size, .stride = layout->record_size};
        for (size_t index = 0; index < width; index++) {
            make_words(layout, index, at, here, words);
            for (size_t i = 0; i < here; i++) {
                uint64_t word = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap64(words[i]) : words[i];
                memcpy(keys + 8 * ((done + i) * width + index), &word, 8);
            }
        }
    }
}

/* Rows are sorted as 64-bit items: some bits of the key above, the row's index below. Rows whose key bits are equal
   form a group, which is sorted in turn by the bits that follow. Each pass takes only bits in which its group's keys
   differ, so shared prefixes cost a comparison and no sorting.

   Keys count as padded with zeros. Among rows that are then equal, the shorter key comes first, then the lower tag. */
#include "text_sort.h"

#include "text_items.h"

#define WORD_BYTES 16
/* Groups up to this size are sorted by comparing their keys. */
#define FEW_ROWS 3
#define MANY_ROWS 64
#define LONG_PREFIX 10
#define PREFETCH_AHEAD 16

/* Items whose keys agree in their first `depth` bytes. */
typedef struct {
    uint32_t start, end, depth;
} group;

typedef struct {
    const text_row *rows;
    int tagged, descending, index_bits;
    uint64_t index_mask;
    uint64_t *items;
    wide_word *words; /* between passes, also the spare items and the edges of groups */
    group *waiting;
    size_t waiting_count;
} bucket;

typedef struct {
    wide_word differing_bits;
    uint32_t shortest, longest;
} word_summary;

void free_sorter(row_sorter *sorter) {
    free(sorter->rows.bytes);
    free(sorter->scratch.bytes);
}

/* Returns what follows the size, which may lie beyond `end` if the piece is damaged. */
ALWAYS_INLINE size_t read_size(const uint8_t *piece, size_t at, size_t end, uint32_t *size) {
    *size = at < end ? piece[at] : 0;
    if (LIKELY(*size < LONG_SIZE)) return at + 1;
    if (at + 1 + sizeof *size <= end) memcpy(size, piece + at + 1, sizeof *size);
    return at + 1 + sizeof *size;
}

text_status add_stored_rows(row_sorter *sorter, const uint8_t *piece, size_t size, const uint8_t *next,
                            size_t next_size) {
    size_t tag_size = sorter->tagged ? sizeof(text_tag) : 0, at = 0, row_bytes = 0;
    int keyed = sorter->keyed;
    for (size_t ahead = 0; ahead < smaller(next_size, 32 << 10); ahead += 64) __builtin_prefetch(next + ahead, 0, 2);
    while (at < size) {
        text_row *rows = (text_row *)make_room(&sorter->rows, BLOCK_ROWS * sizeof *rows);
        if (!rows) return TEXT_NO_MEMORY;
        size_t count = 0;
        for (; count < BLOCK_ROWS && at < size; count++) {
            uint32_t row_size, key_size = 0;
            at = read_size(piece, at, size, &row_size);
            if (keyed) at = read_size(piece, at, size, &key_size);
            size_t key = at + tag_size;
            at = key + key_size + row_size;
            if (UNLIKELY(at > size || !row_size)) return TEXT_UNFINISHED_ROW;
            if (!keyed) key_size = (uint32_t)content_size(piece + key, row_size);
            rows[count] = (text_row){piece + key, key_size, row_size};
            row_bytes += row_size;
        }
        sorter->rows.size += count * sizeof *rows;
    }
    sorter->row_bytes += row_bytes;
    return TEXT_OK;
}

ALWAYS_INLINE const text_row *row_of(const bucket *self, uint64_t item) { return &self->rows[item & self->index_mask]; }

ALWAYS_INLINE void prefetch_key(const text_row *row, size_t depth) {
    __builtin_prefetch((const void *)((uintptr_t)row->key + depth));
}

ALWAYS_INLINE text_tag tag_of(const text_row *row) {
    text_tag tag;
    memcpy(&tag, row->key - sizeof tag, sizeof tag);
    return tag;
}

ALWAYS_INLINE int comes_after(int tier, const bucket *self, const text_row *left, const text_row *right, size_t depth) {
    depth = smaller(depth, smaller(left->key_size, right->key_size));
    size_t left_size = left->key_size - depth, right_size = right->key_size - depth;
    int order = compare_bytes(tier, left->key + depth, left_size, right->key + depth, right_size);
    return order ? (order > 0) != self->descending : self->tagged && tag_of(left) > tag_of(right);
}

ALWAYS_INLINE void insertion_sort(int tier, const bucket *self, uint64_t *items, size_t count, size_t depth) {
    for (size_t i = 1; i < count; i++) {
        uint64_t item = items[i];
        size_t at = i;
        for (; at && comes_after(tier, self, row_of(self, items[at - 1]), row_of(self, item), depth); at--)
            items[at] = items[at - 1];
        items[at] = item;
    }
}

/* Loads each key's 16 bytes at `depth`. */
ALWAYS_INLINE word_summary load_words(int tier, const bucket *self, const uint64_t *items, size_t count, size_t depth) {
    typedef uint64_t word_halves __attribute__((vector_size(sizeof(wide_word)), may_alias));
    word_halves any = {0, 0}, all = ~any;
    word_summary summary = {.shortest = UINT32_MAX};
    const text_row *rows = self->rows;
    wide_word *restrict words = self->words;
    for (size_t i = 0, mask = self->index_mask; i < count; i++) {
        if (i + PREFETCH_AHEAD < count) prefetch_key(&rows[items[i + PREFETCH_AHEAD] & mask], depth);
        const text_row *row = &rows[items[i] & mask];
        uint32_t size = row->key_size;
        size_t start = smaller(depth, size);
        store_word(tier, &words[i], row->key + start, smaller(size - start, WORD_BYTES));
        any |= *(word_halves *)&words[i], all &= *(word_halves *)&words[i];
        summary.shortest = size < summary.shortest ? size : summary.shortest;
        summary.longest = size > summary.longest ? size : summary.longest;
    }
    any ^= all;
    memcpy(&summary.differing_bits, &any, sizeof any);
    return summary;
}

/* How many bytes from `depth` on are the same in the keys of every `step`-th item. */
ALWAYS_INLINE size_t shared_bytes(int tier, const bucket *self, const uint64_t *items, size_t count, size_t step,
                                  size_t depth) {
    const text_row *first = row_of(self, items[0]);
    size_t shared = first->key_size - smaller(depth, first->key_size);
    for (size_t i = step; i < count && shared; i += step) {
        if (i + PREFETCH_AHEAD < count) prefetch_key(row_of(self, items[i + PREFETCH_AHEAD]), depth);
        const text_row *row = row_of(self, items[i]);
        if (UNLIKELY(row->key_size < depth + shared)) shared = row->key_size - smaller(depth, row->key_size);
        if (shared) shared = common_prefix(tier, first->key + depth, row->key + depth, shared);
    }
    return shared;
}

ALWAYS_INLINE int leading_zeros(wide_word word) {
    return word >> 64 ? __builtin_clzll((uint64_t)(word >> 64)) : word ? 64 + __builtin_clzll((uint64_t)word) : 128;
}

#if defined(__x86_64__)
/* Takes only the bits that differ, so an item holds about twice as many digits as it would whole bytes. */
TARGET_AVX2 static inline size_t pack_differing_bits(const bucket *self, uint64_t *restrict items, size_t count,
                                                     wide_word differing) {
    uint64_t high = (uint64_t)(differing >> 64), low = (uint64_t)differing, mask = self->index_mask;
    int index_bits = self->index_bits, low_count = __builtin_popcountll(low);
    int excess = __builtin_popcountll(high) + low_count + index_bits - 64;
    if (excess > 0) {
        low ^= _pdep_u64(low_bits(excess), low);
        if (excess > low_count) high ^= _pdep_u64(low_bits(excess - low_count), high);
        low_count = __builtin_popcountll(low);
    }
    const wide_word *words = self->words;
    uint64_t inversion = -(uint64_t)self->descending;
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = _pext_u64((uint64_t)(words[i] >> 64), high) << low_count | _pext_u64((uint64_t)words[i], low);
        items[i] = (bits ^ inversion) << index_bits | (items[i] & mask);
    }
    return leading_zeros(differing ^ ((wide_word)high << 64 | low)) / 8;
}
#endif

/* Puts the words' leading bits into the items. Returns how many bytes agree where those bits do. */
ALWAYS_INLINE size_t pack_words(int tier, const bucket *self, uint64_t *restrict items, size_t count,
                                wide_word differing) {
#if defined(__x86_64__)
    if (tier >= TIER_AVX2 && has_fast_pext()) return pack_differing_bits(self, items, count, differing);
#endif
    int skipped = leading_zeros(differing);
    uint64_t inversion = -(uint64_t)self->descending, mask = self->index_mask;
    for (size_t i = 0; i < count; i++)
        items[i] = (((uint64_t)(self->words[i] << skipped >> 64) ^ inversion) & ~mask) | (items[i] & mask);
    return smaller((skipped + 64 - self->index_bits) / 8, WORD_BYTES);
}

/* Sorts the smallest groups among sorted items at once, and lets the others wait. */
ALWAYS_INLINE void split_groups(int tier, bucket *self, size_t start, size_t count, size_t depth) {
    typedef uint32_t edge __attribute__((may_alias));
    uint64_t *items = self->items + start, mask = self->index_mask;
    edge *edges = (edge *)self->words;
    size_t edge_count = 0;
    int was_tied = 0;
    for (size_t i = 0; i + 1 < count; i++) {
        int is_tied = (items[i] ^ items[i + 1]) <= mask;
        edges[edge_count] = (uint32_t)i;
        edge_count += is_tied ^ was_tied;
        was_tied = is_tied;
    }
    edges[edge_count] = (uint32_t)count - 1;
    for (size_t k = 0; k < edge_count; k += 2) {
        size_t first = edges[k], size = edges[k + 1] + 1 - first;
        if (size <= FEW_ROWS) insertion_sort(tier, self, items + first, size, depth);
        else self->waiting[self->waiting_count++] = (group){start + first, start + first + size, depth};
    }
}

ALWAYS_INLINE void sort_group(int tier, bucket *self, group next) {
    uint64_t *items = self->items + next.start, *spare = (uint64_t *)self->words, mask = self->index_mask;
    size_t count = next.end - next.start, depth = next.depth;
    /* A few keys tell whether looking for a common prefix first will save a pass. */
    if (count >= MANY_ROWS && shared_bytes(tier, self, items, count, count / 4, depth) >= LONG_PREFIX)
        depth += shared_bytes(tier, self, items, count, 1, depth);
    word_summary words = load_words(tier, self, items, count, depth);
    while (!words.differing_bits && words.longest > depth + WORD_BYTES) {
        depth += WORD_BYTES;
        depth += shared_bytes(tier, self, items, count, 1, depth);
        words = load_words(tier, self, items, count, depth);
    }
    if (words.differing_bits) {
        depth += pack_words(tier, self, items, count, words.differing_bits);
    } else if (words.shortest < words.longest) {
        for (size_t i = 0; i < count; i++) {
            uint64_t size = row_of(self, items[i])->key_size ^ -(uint32_t)self->descending;
            items[i] = size << self->index_bits | (items[i] & mask);
        }
    } else {
        for (size_t i = 0; self->tagged && i < count; i++)
            items[i] = (uint64_t)tag_of(row_of(self, items[i])) << self->index_bits | (items[i] & mask);
        if (self->tagged) sort_distinct(items, spare, count);
        return;
    }
    sort_distinct(items, spare, count);
    split_groups(tier, self, next.start, count, depth);
}

ALWAYS_INLINE const uint64_t *sort_rows_on(int tier, row_sorter *sorter) {
    size_t count = sorter->rows.size / sizeof(text_row), most_groups = count / (FEW_ROWS + 1) + 1;
    size_t scratch_size = count * (sizeof(wide_word) + sizeof(uint64_t)) + most_groups * sizeof(group);
    wide_word *words = count <= UINT32_MAX ? (wide_word *)make_room(&sorter->scratch, scratch_size) : NULL;
    if (!words) return NULL;
    int index_bits = 64 - __builtin_clzll(count | 1);
    uint64_t *items = (uint64_t *)(words + count);
    bucket self = {(const text_row *)sorter->rows.bytes, sorter->tagged, sorter->descending, index_bits,
                   low_bits(index_bits), items, words, (group *)(items + count), 0};
    for (size_t i = 0; i < count; i++) items[i] = i;
    if (count > 1) self.waiting[self.waiting_count++] = (group){0, (uint32_t)count, 0};
    while (self.waiting_count) sort_group(tier, &self, self.waiting[--self.waiting_count]);
    for (size_t i = 0; i < count; i++) items[i] &= self.index_mask;
    return items;
}

typedef const uint64_t *row_indices;
DEFINE_FOR_TIERS(row_indices, sort_rows, (row_sorter *sorter), sorter)

ALWAYS_INLINE int write_rows_on(int tier, row_sorter *sorter, const uint64_t *order, uint8_t *out) {
    const text_row *rows = (const text_row *)sorter->rows.bytes;
    uint32_t keyed = -(uint32_t)sorter->keyed;
    for (size_t i = 0, count = sorter->rows.size / sizeof *rows; i < count; i++) {
        if (i + PREFETCH_AHEAD < count) {
            const text_row *ahead = &rows[order[i + PREFETCH_AHEAD]];
            __builtin_prefetch(ahead->key);
            __builtin_prefetch(ahead->key + ahead->size);
        }
        __builtin_prefetch((const void *)((uintptr_t)out + 1024), 1);
        text_row row = rows[order[i]];
        copy_bytes(tier, out, row.key + (row.key_size & keyed), row.size);
        out += row.size;
    }
    sorter->rows.size = sorter->row_bytes = 0;
    return 0;
}

DEFINE_FOR_TIERS(int, write_rows, (row_sorter *sorter, const uint64_t *order, uint8_t *out), sorter, order, out)

/* A most-significant-digit radix sort of 64-bit items: key bits above, the record's index below. Each level
   stretches the keys' actual range over its digits, so clustered keys cost only another level. */
#include "bucket_sort.h"

#include "keys.h"

#define SMALL 24          /* items that insertion sorts faster than another level would */
#define MAX_DIGIT_BITS 16 /* the counters must stay in the L2 cache */
#define CROWDED 16        /* items with one digit, which evenly spread keys next to never have */
#define SECOND_DIGIT_BITS 11
#define PREFETCH_AHEAD 24

typedef struct {
    record_layout layout;
    int tagged;
    const uint8_t *const *records;
    size_t next; /* from a record to one of the next bucket, in bytes */
    uint64_t index_mask;
    uint64_t *words;
    uint32_t *counters;
} bucket;

static int digit_bits(size_t count) {
    return bit_length(count) < MAX_DIGIT_BITS ? bit_length(count) : MAX_DIGIT_BITS;
}

size_t bucket_scratch_size(size_t count) {
    return 3 * count * sizeof(uint64_t) + (sizeof(uint32_t) << digit_bits(count));
}

ALWAYS_INLINE record_tag tag_of(const bucket *self, const uint8_t *record) {
    record_tag tag;
    memcpy(&tag, record + self->layout.record_size, sizeof tag);
    return tag;
}

static int compare_records(const record_layout *layout, const uint8_t *a, const uint8_t *b) {
    if (!layout->terms) return compare_keys(a + layout->key_offset, b + layout->key_offset, layout->key_size);
    for (size_t index = 0; index < key_words(layout->key_size); index++) {
        uint64_t left = typed_word(layout, a, index), right = typed_word(layout, b, index);
        if (left != right) return left > right ? 1 : -1;
    }
    return 0;
}

static int record_after(const bucket *self, uint64_t left, uint64_t right) {
    const uint8_t *a = self->records[left & self->index_mask], *b = self->records[right & self->index_mask];
    int order = compare_records(&self->layout, a, b);
    return order ? order > 0 : self->tagged && tag_of(self, a) > tag_of(self, b);
}

static void insert(const bucket *self, uint64_t *sorted, size_t at, uint64_t item, uint64_t mask) {
    for (; at && (sorted[at - 1] | mask) >= item; at--) {
        if ((sorted[at - 1] ^ item) <= mask && !record_after(self, sorted[at - 1], item)) break;
        sorted[at] = sorted[at - 1];
    }
    sorted[at] = item;
}

/* Stable. Nearly every item belongs among the last two, where it is put without a branch.
   Items that differ only in the bits of `mask` are tied, and their records are compared. */
static void insertion_sort(const bucket *self, uint64_t *restrict to, const uint64_t *restrict from, size_t count,
                           uint64_t mask) {
    for (size_t i = 0; i < count;) {
        if (i >= 3) {
            uint64_t low = to[i - 3], middle = to[i - 2], high = to[i - 1];
            for (; i < count; i++) {
                uint64_t item = from[i];
                int tied = ((middle ^ item) <= mask) | ((high ^ item) <= mask) | ((middle ^ high) <= mask);
                if (__builtin_expect(tied | ((low | mask) >= item), 0)) break;
                uint64_t lesser = item < high ? item : high;
                high ^= item ^ lesser;
                low = lesser < middle ? lesser : middle;
                middle ^= lesser ^ low;
                to[i - 2] = low;
            }
            to[i - 2] = middle, to[i - 1] = high;
            if (i == count) break;
        }
        insert(self, to, i, from[i], mask);
        i++;
    }
}

typedef struct {
    uint64_t lowest, highest;
    uint64_t varying; /* words differ in these bits at most */
} word_range;

/* Loads the key word at `depth`, or the tag once the key is used up. */
static word_range load_words(const bucket *self, const uint64_t *items, size_t count, size_t depth) {
    const uint8_t *const *records = self->records;
    uint64_t *restrict words = self->words, mask = self->index_mask, lowest = UINT64_MAX, highest = 0;
    uint64_t varying = 0;
    size_t key_size = self->layout.key_size;
    if (self->layout.terms && depth < key_size) {
        gather_typed_words(&self->layout, records, items, mask, count, depth / 8, words);
        for (size_t i = 0; i < count; i++) {
            lowest = words[i] < lowest ? words[i] : lowest;
            highest = words[i] > highest ? words[i] : highest;
            varying |= words[i] ^ words[0];
        }
        return (word_range){lowest, highest, varying};
    }
    /* The last word overlaps the one before, whose bytes are equal, rather than run past the key. */
    size_t offset = self->layout.key_offset + (key_size < 8 ? 0 : depth + 8 > key_size ? key_size - 8 : depth);
    for (size_t i = 0; i < count; i++) {
        if (i + PREFETCH_AHEAD < count) {
            /* The first level also fetches the rest of each record, for the final copy. */
            uintptr_t ahead = (uintptr_t)records[items[i + PREFETCH_AHEAD] & mask] + offset;
            __builtin_prefetch((const void *)ahead);
            __builtin_prefetch((const void *)(ahead + 64));
        }
        const uint8_t *record = records[items[i] & mask];
        uint64_t word = words[i] = depth < key_size ? key_word(record + offset, key_size) : tag_of(self, record);
        lowest = word < lowest ? word : lowest;
        highest = word > highest ? word : highest;
    }
    varying = key_size < 8 && depth < key_size ? UINT64_MAX << (64 - 8 * key_size) : UINT64_MAX;
    return (word_range){lowest, highest, varying};
}

static int all_tied(const uint64_t *items, size_t count, uint64_t mask) {
    uint64_t varying = 0;
    for (size_t i = 1; i < count; i++) varying |= items[i] ^ items[0];
    return varying <= mask;
}

/* Copies the items to `out`, stably ordered by the second digit, which lies `shift` bits from the right.
   Inlined, its counters would take room on the stack at every level of the recursion. */
static __attribute__((noinline)) void order_by_second_digit(const uint64_t *restrict items, uint64_t *restrict out,
                                                            size_t count, int shift) {
    enum { DIGITS = 1 << SECOND_DIGIT_BITS };
    uint32_t counters[DIGITS] = {0}, sum = 0;
    for (size_t i = 0; i < count; i++) counters[(items[i] >> shift) % DIGITS]++;
    for (size_t digit = 0; digit < DIGITS; digit++) {
        uint32_t here = counters[digit];
        counters[digit] = sum;
        sum += here;
    }
    for (size_t i = 0; i < count; i++) out[counters[(items[i] >> shift) % DIGITS]++] = items[i];
}

/* Sorts items whose indices ascend and whose keys agree before `depth`. `spare` is as long as `items`. */
static void sort_items(const bucket *self, uint64_t *restrict items, uint64_t *restrict spare, size_t count,
                       size_t depth) {
    uint64_t mask = self->index_mask;
    word_range range;
    for (;; depth += 8) {
        int in_key = depth < self->layout.key_size;
        if (!in_key && !self->tagged) return;
        range = load_words(self, items, count, depth);
        if (range.lowest != range.highest) break;
        if (!in_key) return;
    }
    int stretch = __builtin_clzll(range.highest - range.lowest), bits = digit_bits(count), shift = 64 - bits;
    /* If the items have room for all that is left to compare, their own order is the records' order. */
    int is_last_word = depth + (self->tagged ? 0 : 8) >= self->layout.key_size;
    int varying_from = __builtin_ctzll(range.varying) + stretch;
    int is_exact = is_last_word && varying_from >= bit_length(mask);
    uint64_t tie_mask = is_exact ? 0 : mask;
    const uint64_t *words = self->words;
    uint32_t *restrict counters = self->counters;
    memset(counters, 0, sizeof *counters << bits);
    for (size_t i = 0; i < count; i++) {
        items[i] = ((words[i] - range.lowest) << stretch & ~mask) | (items[i] & mask);
        counters[items[i] >> shift]++;
    }
    uint32_t sum = 0, fullest = 0;
    for (size_t digit = 0; digit < (size_t)1 << bits; digit++) {
        uint32_t here = counters[digit];
        counters[digit] = sum;
        sum += here;
        fullest |= here;
    }
    /* Uneven keys, such as floats, crowd a few digits. Ordering by the next bits first spreads most of them out. */
    int two_digits = fullest >= CROWDED && bits >= SECOND_DIGIT_BITS && varying_from < shift;
    if (two_digits) order_by_second_digit(items, self->words, count, shift - SECOND_DIGIT_BITS);
    const uint64_t *from = two_digits ? words : items;
    for (size_t i = 0; i < count; i++) spare[counters[from[i] >> shift]++] = from[i];
    if (two_digits) shift -= SECOND_DIGIT_BITS;

    /* Crowded digits go down a level; insertion finishes the stretches between them. */
    size_t done = 0;
    for (size_t i = 0; fullest > SMALL && i + SMALL < count;) {
        uint64_t digit = spare[i] >> shift;
        size_t end = i + SMALL;
        if (spare[end] >> shift != digit) {
            i++;
            continue;
        }
        while (end < count && spare[end] >> shift == digit) end++;
        insertion_sort(self, items + done, spare + done, i - done, tie_mask);
        memcpy(items + i, spare + i, (end - i) * sizeof *items);
        if (!is_exact || !all_tied(items + i, end - i, mask)) sort_items(self, items + i, spare + i, end - i, depth);
        done = i = end;
    }
    insertion_sort(self, items + done, spare + done, count - done, tie_mask);
}

ALWAYS_INLINE void copy_in_order(const bucket *self, const uint64_t *items, size_t count, uint8_t *restrict out,
                                 size_t size) {
    const uint8_t *const *records = self->records;
    uint64_t mask = self->index_mask;
    size_t next = self->next;
    for (size_t i = 0; i < count; i++) {
        /* This copy stays in the cache, which leaves memory free to bring the next bucket. */
        __builtin_prefetch((const void *)((uintptr_t)records[i] + next), 0, 2);
        if (size > 64) __builtin_prefetch((const void *)((uintptr_t)records[i] + next + 64), 0, 2);
        if (i + PREFETCH_AHEAD < count) {
            uintptr_t ahead = (uintptr_t)records[items[i + PREFETCH_AHEAD] & mask];
            __builtin_prefetch((const void *)ahead);
            if (size > 64) __builtin_prefetch((const void *)(ahead + 64));
            if (size > 16) __builtin_prefetch((const void *)(ahead + (size > 128 ? 128 : size - 1)));
        }
        copy_record(out + i * size, records[items[i] & mask], size);
    }
}

void sort_bucket(record_layout layout, int tagged, const uint8_t *const *records, size_t count, size_t next,
                 uint8_t *out, void *scratch) {
    if (!count) return;
    uint64_t *items = scratch, *spare = items + count, *words = spare + count;
    uint64_t index_mask = ((uint64_t)1 << bit_length(count)) - 1;
    bucket self = {layout, tagged, records, next, index_mask, words, (uint32_t *)(words + count)};
    for (size_t i = 0; i < count; i++) items[i] = i;
    sort_items(&self, items, spare, count, 0);
    WITH_RECORD_SIZE(layout.record_size, copy_in_order(&self, items, count, out, SIZE))
}

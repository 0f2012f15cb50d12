/* Three steps, each for the records that the one before left open: a table over eight key bytes, which
   settles nearly all of a smooth distribution; a binary search without branches, for clustered keys; and
   a comparison of whole keys and positions, for ties. */
#include "classify.h"

#include "keys.h"

#define BLOCK 256            /* records that go through the steps together */
#define CELLS_PER_BUCKET_LOG 3 /* so that few cells of the table hold two splitters */
#define MAX_TABLE_BITS 15    /* 64 kB, which leaves the L2 cache to the records */
#define MIN_TABLE_BITS 12
#define HINTS 64
#define FEW_BUCKETS 8
#define PREFETCH_AHEAD 24

struct splitters {
    record_layout layout;
    const uint8_t *keys;
    const int64_t *positions;
    size_t count;
    size_t skip;     /* leading key bytes that all splitters share; words start after them */
    uint64_t *words; /* padded with the largest word, so that searches need no bounds */
    int64_t *padded_positions; /* beside `words` */
    uint64_t lowest;
    int shift;
    size_t last_cell;
    uint16_t *table;   /* for each cell, the splitters in earlier cells */
    size_t first_step; /* of a binary search that spans the fullest cell */
    int ties_are_common; /* judged by whether any two splitters have the same word */
};

ALWAYS_INLINE size_t cell_of(const splitters *self, uint64_t word) {
    uint64_t cell = ((word > self->lowest ? word : self->lowest) - self->lowest) >> self->shift;
    return cell < self->last_cell ? cell : self->last_cell;
}

splitters *splitters_new(record_layout layout, const uint8_t *keys, const int64_t *positions, size_t count) {
    splitters *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    *self = (splitters){.layout = layout, .keys = keys, .positions = positions, .count = count};
    int bits = bit_length(count) + CELLS_PER_BUCKET_LOG;
    bits = bits > MAX_TABLE_BITS ? MAX_TABLE_BITS : bits < MIN_TABLE_BITS ? MIN_TABLE_BITS : bits;
    size_t padded = 3 * count + 4, key_size = layout.key_size;
    self->last_cell = ((size_t)1 << bits) - 1;
    self->words = malloc(padded * sizeof *self->words);
    self->table = malloc((self->last_cell + 2) * sizeof *self->table);
    self->padded_positions = malloc(padded * sizeof *self->padded_positions);
    if (!self->words || !self->table || !self->padded_positions) {
        splitters_free(self);
        return NULL;
    }
    if (count > 1) {
        const uint8_t *last = keys + (count - 1) * key_size;
        while (self->skip + 8 < key_size && keys[self->skip] == last[self->skip]) self->skip++;
        /* Skipping costs a comparison per record: not worth it while the word has bytes to spare. */
        if (self->skip < 4 && key_word(keys, key_size) >> 32 != key_word(last, key_size) >> 32) self->skip = 0;
    }
    for (size_t i = 0; i < padded; i++) {
        self->words[i] = i < count ? key_word(keys + i * key_size + self->skip, key_size - self->skip) : UINT64_MAX;
        self->padded_positions[i] = i < count ? positions[i] : INT64_MAX;
    }
    for (size_t i = 1; i < count; i++) self->ties_are_common |= self->words[i] == self->words[i - 1];
    /* The table starts a cell below the splitters and ends one above them, to settle the keys outside. */
    uint64_t lowest = count ? self->words[0] : 0, range = count ? self->words[count - 1] - lowest : 0;
    while (range >> self->shift > self->last_cell - 3) self->shift++;
    uint64_t margin = (uint64_t)1 << self->shift;
    self->lowest = lowest > margin ? lowest - margin : 0;
    size_t fullest = 1;
    for (size_t cell = 0, next = 0; cell <= self->last_cell; cell++) {
        self->table[cell] = (uint16_t)next;
        while (next < count && cell_of(self, self->words[next]) == cell) next++;
        if (next - self->table[cell] > fullest) fullest = next - self->table[cell];
    }
    self->table[self->last_cell + 1] = (uint16_t)count;
    self->first_step = (size_t)1 << (bit_length(fullest) - 1);
    return self;
}

void splitters_free(splitters *self) {
    if (!self) return;
    free(self->words);
    free(self->padded_positions);
    free(self->table);
    free(self);
}

ALWAYS_INLINE int reaches(const splitters *self, size_t splitter, const uint8_t *key, int64_t position) {
    int order = compare_keys(key, self->keys + splitter * self->layout.key_size, self->layout.key_size);
    return order ? order > 0 : position >= self->positions[splitter];
}

/* The bucket is `low` or later. Equal keys come in runs of positions, so the last answer is tried first. */
static size_t break_tie(const splitters *self, const uint8_t *key, int64_t position, size_t low, size_t hint) {
    size_t high = low + 2 * self->first_step < self->count ? low + 2 * self->first_step : self->count;
    if (low <= hint && hint <= high && (hint == low || reaches(self, hint - 1, key, position))) {
        if (hint == high || !reaches(self, hint, key, position)) return hint;
        low = hint + 1;
    }
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (reaches(self, middle, key, position)) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* Compares the first `size` bytes of keys that have at least 8. */
ALWAYS_INLINE int compare_prefix(const uint8_t *left, const uint8_t *right, size_t size) {
    if (size >= 8) return compare_keys(left, right, size);
    uint64_t a = key_word(left, 8) >> (64 - 8 * size), b = key_word(right, 8) >> (64 - 8 * size);
    return (a > b) - (a < b);
}

ALWAYS_INLINE void classify_block(const splitters *self, const uint8_t *keys, size_t stride, size_t count,
                                  int64_t position, uint16_t *restrict buckets, uint16_t *restrict hints,
                                  size_t word_size) {
    const splitters local = *self; /* lets the compiler keep the fields in registers */
    const uint64_t *words = local.words;
    size_t open = 0;
    uint64_t open_word[BLOCK];
    uint32_t open_bucket[BLOCK];
    uint8_t open_record[BLOCK], is_open[BLOCK] = {0};
    for (size_t i = 0; i < count; i++) {
        const uint8_t *key = keys + i * stride;
        __builtin_prefetch((const void *)((uintptr_t)key + PREFETCH_AHEAD * stride));
        if (__builtin_expect(local.skip != 0, 0)) {
            int order = compare_prefix(key, local.keys, local.skip);
            if (order) {
                buckets[i] = order < 0 ? 0 : (uint16_t)local.count;
                continue;
            }
        }
        const uint16_t *cell = &local.table[cell_of(&local, key_word(key + local.skip, word_size))];
        buckets[i] = cell[0], is_open[i] = cell[0] != cell[1];
    }
    /* Apart from the loop above, whose loads would hold up these stores. */
    for (size_t first = 0; first < count; first += 8) {
        uint64_t flags = key_word(is_open + first, 8);
        for (size_t i = first; flags && i < first + 8; i++) {
            open_record[open] = (uint8_t)i;
            open += is_open[i];
        }
    }
    for (size_t k = 0; k < open; k++) {
        open_word[k] = key_word(keys + open_record[k] * stride + local.skip, word_size);
        open_bucket[k] = buckets[open_record[k]];
    }
    if (local.layout.key_size - local.skip <= 8 && local.ties_are_common) {
        /* Equal words are equal keys, so the same search can break ties too. */
        for (size_t step = local.first_step; step; step /= 2)
            for (size_t k = 0; k < open; k++) {
                size_t probe = open_bucket[k] + step - 1;
                int is_later = position + open_record[k] >= local.padded_positions[probe];
                int reached = (open_word[k] > words[probe]) | ((open_word[k] == words[probe]) & is_later);
                open_bucket[k] += (uint32_t)step & -(uint32_t)reached;
            }
        for (size_t k = 0; k < open; k++) buckets[open_record[k]] = (uint16_t)open_bucket[k];
        return;
    }
    for (size_t step = local.first_step; step; step /= 2)
        for (size_t k = 0; k < open; k++)
            open_bucket[k] += (uint32_t)step & -(uint32_t)(open_word[k] > words[open_bucket[k] + step - 1]);
    for (size_t k = 0; k < open; k++) {
        size_t i = open_record[k], bucket = open_bucket[k];
        if (open_word[k] == words[bucket]) {
            uint16_t *hint = &hints[bucket % HINTS];
            bucket = *hint = (uint16_t)break_tie(self, keys + i * stride, position + (int64_t)i, bucket, *hint);
        }
        buckets[i] = (uint16_t)bucket;
    }
}

/* Adding to the same counter again and again would wait for each store in turn; comparing vectorises. */
static void count_few(const uint16_t *buckets, size_t count, size_t bucket_count, int64_t *histogram) {
    for (size_t first = 0; first < count; first += UINT16_MAX) {
        size_t end = count - first < UINT16_MAX ? count : first + UINT16_MAX;
        for (uint16_t bucket = 0; bucket < bucket_count; bucket++) {
            uint16_t sum = 0;
            for (size_t i = first; i < end; i++) sum += buckets[i] == bucket;
            histogram[bucket] += sum;
        }
    }
}

void classify(const splitters *self, const uint8_t *records, size_t count, int64_t position, uint16_t *buckets,
              int64_t *histogram) {
    uint16_t hints[HINTS] = {0};
    uint8_t normalised[MAX_TYPED_KEY_SIZE];
    const record_layout *layout = &self->layout;
    size_t key_size = layout->key_size, stride = layout->terms ? 8 * key_words(key_size) : layout->record_size;
    size_t block = layout->terms && stride * BLOCK > sizeof normalised ? sizeof normalised / stride : BLOCK;
    for (size_t first = 0; first < count; first += block) {
        size_t size = count - first < block ? count - first : block;
        const uint8_t *keys = records + first * layout->record_size;
        if (layout->terms) normalise_keys(layout, keys, size, normalised);
        keys = layout->terms ? normalised : keys + layout->key_offset;
        int64_t at = position + (int64_t)first;
        if (key_size >= 8 || layout->terms) classify_block(self, keys, stride, size, at, buckets + first, hints, 8);
        else classify_block(self, keys, stride, size, at, buckets + first, hints, key_size);
        if (self->count >= FEW_BUCKETS)
            for (size_t i = first; i < first + size; i++) histogram[buckets[i]]++;
    }
    if (self->count < FEW_BUCKETS) count_few(buckets, count, self->count + 1, histogram);
}

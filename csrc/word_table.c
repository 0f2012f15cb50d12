#include "word_table.h"

#include <stdlib.h>
#include <string.h>

/* Text is scanned this many bytes at a time, one for each bit of a mask. Lists have as many spare bytes. */
#define CHUNK 64
/* Words are looked up in batches, so that their slots are fetched from memory side by side. */
#define BATCH 128
#define LONGEST_SHORT_WORD 15
#define LONG_WORD ((uint64_t)0xFF << 56)

typedef struct {
    uint64_t key[2], hash;
    const uint8_t *start;
    size_t size;
} Word;

static const uint64_t FIXED_SEED[2] = {0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93};

static int append(ByteList *list, const void *data, size_t size) {
    if (list->size + size + CHUNK > list->capacity) {
        size_t capacity = (list->size + size + CHUNK) * 3 / 2;
        uint8_t *grown = realloc(list->data, capacity);
        if (!grown) return -1;
        list->data = grown, list->capacity = capacity;
    }
    memcpy(list->data + list->size, data, size);
    list->size += size;
    return 0;
}

static inline uint64_t load(const uint8_t *bytes) {
    uint64_t value;
    memcpy(&value, bytes, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    value = __builtin_bswap64(value);
#endif
    return value;
}

static inline uint64_t mix(uint64_t first, uint64_t second) {
    __uint128_t product = (__uint128_t)first * second;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t hash_pair(const uint64_t seed[2], uint64_t first, uint64_t second) {
    return mix(mix(first ^ seed[0], second ^ seed[1]), FIXED_SEED[0]);
}

static uint64_t hash_bytes(const uint64_t seed[2], const uint8_t *bytes, size_t size) {
    uint64_t hash = size;
    for (; size > 16; bytes += 16, size -= 16) hash = hash_pair(seed, load(bytes), load(bytes + 8) ^ hash);
    uint8_t last[16] = {0};
    memcpy(last, bytes, size);
    return hash_pair(seed, load(last), load(last + 8) ^ hash);
}

uint64_t word_hash(const uint8_t *word, size_t size) { return hash_bytes(FIXED_SEED, word, size); }

/* For a short word, 16 bytes at `readable` start with it. */
static inline void describe(const WordTable *table, Word *word, const uint8_t *start, size_t size,
                            const uint8_t *readable) {
    /* Sliding over this gives a mask for any number of bytes, without a branch. */
    static const uint8_t ONES_THEN_ZEROS[32] = {255, 255, 255, 255, 255, 255, 255, 255,
                                                255, 255, 255, 255, 255, 255, 255, 255};
    if (size <= LONGEST_SHORT_WORD) {
        const uint8_t *mask = ONES_THEN_ZEROS + 16 - size;
        word->key[0] = load(readable) & load(mask);
        word->key[1] = (load(readable + 8) & load(mask + 8)) | (uint64_t)size << 56;
    } else {
        word->key[0] = hash_bytes(table->seed, start, size);
        word->key[1] = LONG_WORD | size;
    }
    word->start = start, word->size = size;
    word->hash = hash_pair(table->seed, word->key[0], word->key[1]);
    __builtin_prefetch(&table->slots[word->hash & (table->slot_count - 1)]);
}

/* Make sure that the table stays at most half full after another batch. */
static int make_room(WordTable *table) {
    if ((table->word_count + BATCH + CHUNK) * 2 <= table->slot_count) return 0;
    size_t count = table->slot_count ? table->slot_count * 2 : 8 * BATCH;
    WordSlot *slots = malloc(count * sizeof *slots);
    if (!slots) return -1;
    /* Not calloc, whose fresh pages would fault twice: when they are read, and again when they are written. */
    for (size_t at = 0; at < count; at++) slots[at].key[1] = 0;
    for (size_t old = 0; old < table->slot_count; old++) {
        const WordSlot *slot = &table->slots[old];
        if (!slot->key[1]) continue;
        size_t at = hash_pair(table->seed, slot->key[0], slot->key[1]) & (count - 1);
        while (slots[at].key[1]) at = (at + 1) & (count - 1);
        slots[at] = *slot;
    }
    free(table->slots);
    table->slots = slots, table->slot_count = count;
    return 0;
}

static int insert(WordTable *table, WordSlot *slot, const Word *word, int64_t count) {
    size_t start = table->words.size;
    if (append(&table->starts, &start, sizeof start)) return -1;
    if (append(&table->words, word->start, word->size) || append(&table->words, " ", 1)) return -1;
    *slot = (WordSlot){{word->key[0], word->key[1]}, count, table->word_count++};
    return 0;
}

static inline int holds(const WordTable *table, const WordSlot *slot, const Word *word) {
    if (slot->key[1] != word->key[1] || slot->key[0] != word->key[0]) return 0;
    if (word->size <= LONGEST_SHORT_WORD) return 1;
    return !memcmp(table->words.data + ((const size_t *)table->starts.data)[slot->number], word->start, word->size);
}

/* Without `counts`, each word counts once. */
static inline int count_batch(WordTable *table, const Word *words, const int64_t *counts, size_t size) {
    WordSlot *slots = table->slots;
    size_t mask = table->slot_count - 1;
    for (size_t i = 0; i < size; i++) {
        size_t at = words[i].hash & mask;
        while (slots[at].key[1] && !holds(table, &slots[at], &words[i])) at = (at + 1) & mask;
        if (slots[at].key[1]) slots[at].count += counts ? counts[i] : 1;
        else if (insert(table, &slots[at], &words[i], counts ? counts[i] : 1)) return -1;
    }
    return make_room(table);
}

static inline int is_blank(uint8_t byte) { return ((uint8_t)(byte - 0x09) < 5) | ((uint8_t)(byte - 0x1C) < 5); }

/* A bit for each blank. The compiler vectorises the first loop; a product then gathers eight flags into one byte. */
static inline uint64_t blank_mask(const uint8_t *chunk) {
    uint8_t flags[CHUNK];
    for (int i = 0; i < CHUNK; i++) flags[i] = is_blank(chunk[i]);
    uint64_t mask = 0;
    for (int i = 0; i < CHUNK; i += 8) mask |= (load(flags + i) * 0x0102040810204080 >> 56) << i;
    return mask;
}

/* The length of the white space beyond ASCII that starts here, or 0. */
static size_t wide_blank_size(const uint8_t *at) {
    if (at[0] == 0xC2) return at[1] == 0x85 || at[1] == 0xA0 ? 2 : 0;
    uint32_t bytes = at[0] << 16 | at[1] << 8 | at[2];
    int is_wide_blank = (bytes >= 0xE28080 && bytes <= 0xE2808A) || bytes == 0xE280A8 || bytes == 0xE280A9 ||
                        bytes == 0xE280AF || bytes == 0xE2819F || bytes == 0xE19A80 || bytes == 0xE38080;
    return is_wide_blank ? 3 : 0;
}

static inline int may_start_wide_blank(uint8_t byte) { return (byte == 0xC2) | ((uint8_t)(byte - 0xE1) < 3); }

/* Spaces follow the text, for a whole chunk. */
static void replace_wide_blanks(uint8_t *text, size_t size) {
    for (uint8_t *chunk = text; chunk < text + size; chunk += CHUNK) {
        uint8_t found = 0;
        for (int i = 0; i < CHUNK; i++) found |= may_start_wide_blank(chunk[i]);
        for (int i = 0; found && i < CHUNK; i++)
            if (may_start_wide_blank(chunk[i])) memset(chunk + i, ' ', wide_blank_size(chunk + i));
    }
}

/* The text ends with a blank. */
static int count_text(WordTable *table, const uint8_t *text, size_t size) {
    Word batch[BATCH + CHUNK];
    size_t waiting = 0, open_start = 0;
    uint64_t blank_before = 1;
    for (size_t base = 0; base < size; base += CHUNK) {
        uint64_t blanks = blank_mask(text + base);
        if (size - base < CHUNK) blanks |= ~(uint64_t)0 << (size - base);
        uint64_t after_blanks = blanks << 1 | blank_before;
        uint64_t starts = ~blanks & after_blanks, ends = blanks & ~after_blanks;
        /* The first end may be that of a word from an earlier chunk. */
        if (!blank_before && ends) {
            const uint8_t *start = text + open_start;
            describe(table, &batch[waiting++], start, base + __builtin_ctzll(ends) - open_start, start);
            ends &= ends - 1;
        }
        for (; ends; starts &= starts - 1, ends &= ends - 1) {
            const uint8_t *start = text + base + __builtin_ctzll(starts);
            describe(table, &batch[waiting++], start, __builtin_ctzll(ends) - __builtin_ctzll(starts), start);
        }
        if (starts) open_start = base + __builtin_ctzll(starts);
        blank_before = blanks >> 63;
        if (waiting >= BATCH) {
            if (count_batch(table, batch, NULL, waiting)) return -1;
            waiting = 0;
        }
    }
    return count_batch(table, batch, NULL, waiting);
}

int word_table_feed(WordTable *table, const uint8_t *text, size_t size) {
    ByteList *all = &table->text;
    /* The last two bytes of the earlier text may have been the start of a wide blank. */
    size_t fresh = all->size > 2 ? all->size - 2 : 0;
    if (make_room(table) || append(all, text, size)) return -1;
    memset(all->data + all->size, ' ', CHUNK);
    replace_wide_blanks(all->data + fresh, all->size - fresh);
    size_t whole = all->size;
    while (whole > fresh && !is_blank(all->data[whole - 1])) whole--;
    if (whole == fresh) return 0;
    if (count_text(table, all->data, whole)) return -1;
    all->size -= whole;
    memmove(all->data, all->data + whole, all->size);
    return 0;
}

int word_table_add(WordTable *table, const uint8_t *words, const int64_t *ends, const int64_t *counts, size_t count) {
    if (make_room(table)) return -1;
    for (size_t i = 0; i < count;) {
        Word batch[BATCH];
        int64_t batch_counts[BATCH];
        size_t waiting = 0;
        for (; i < count && waiting < BATCH; i++) {
            int64_t start = i ? ends[i - 1] + 1 : 0, size = ends[i] - start;
            if (!size) continue;
            uint8_t padded[16] = {0};
            int is_near_end = start + 16 > ends[count - 1];
            if (is_near_end) memcpy(padded, words + start, size);
            batch_counts[waiting] = counts[i];
            describe(table, &batch[waiting++], words + start, size, is_near_end ? padded : words + start);
        }
        if (count_batch(table, batch, batch_counts, waiting)) return -1;
    }
    return 0;
}

void word_table_counts(const WordTable *table, int64_t *counts) {
    for (size_t at = 0; at < table->slot_count; at++)
        if (table->slots[at].key[1]) counts[table->slots[at].number] = table->slots[at].count;
}

void word_table_free(WordTable *table) {
    free(table->slots);
    free(table->words.data);
    free(table->starts.data);
    free(table->text.data);
}

typedef struct {
    int64_t count;
    /* The first 8 bytes, as a number that compares as they do. */
    uint64_t head;
    const uint8_t *start;
    size_t size, number;
} RankedWord;

static int compare_ranked(const void *first, const void *second) {
    const RankedWord *a = first, *b = second;
    if (a->count != b->count) return a->count > b->count ? -1 : 1;
    if (a->head != b->head) return a->head < b->head ? -1 : 1;
    int order = memcmp(a->start, b->start, a->size < b->size ? a->size : b->size);
    return order ? order : (a->size > b->size) - (a->size < b->size);
}

int words_by_frequency(const uint8_t *words, const int64_t *ends, const int64_t *counts, size_t count, int64_t *order) {
    RankedWord *ranked = malloc(count * sizeof *ranked);
    if (!ranked) return -1;
    for (size_t i = 0; i < count; i++) {
        size_t start = i ? ends[i - 1] + 1 : 0, size = ends[i] - start;
        uint8_t head[8] = {0};
        memcpy(head, words + start, size < 8 ? size : 8);
        ranked[i] = (RankedWord){counts[i], __builtin_bswap64(load(head)), words + start, size, i};
    }
    qsort(ranked, count, sizeof *ranked, compare_ranked);
    for (size_t i = 0; i < count; i++) order[i] = ranked[i].number;
    free(ranked);
    return 0;
}

/* Counting the words of UTF-8 text in a hash table. White space is what Python's str.split takes for it. */
#ifndef FASTCDC_WORD_TABLE_H
#define FASTCDC_WORD_TABLE_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    uint8_t *data;
    size_t size, capacity;
} ByteList;

typedef struct {
    /* A short word and its length, or a long word's hash and length. Zeros in a free slot. */
    uint64_t key[2];
    int64_t count;
    /* The word is the table's `number`-th, from 0. */
    uint64_t number;
} WordSlot;

/* Starts as zeros, but for a random `seed`. Nothing that it gives back depends on the seed. */
typedef struct {
    uint64_t seed[2];
    WordSlot *slots;
    size_t slot_count, word_count;
    /* The words in the order in which they first came, each followed by a space, and where each starts. */
    ByteList words, starts;
    /* Text that hasn't been counted: between calls, a word that may go on. */
    ByteList text;
} WordTable;

/* These three return 0, or -1 when memory runs out. */
/* Count the next bytes of a text. A word is counted once white space follows it. */
int word_table_feed(WordTable *table, const uint8_t *text, size_t size);
/* Add counts[i] to the word that ends at the space words[ends[i]]. Empty words are left out. */
int word_table_add(WordTable *table, const uint8_t *words, const int64_t *ends, const int64_t *counts, size_t count);
/* The words' numbers: the most frequent first, and equally frequent ones in the order of their bytes. */
int words_by_frequency(const uint8_t *words, const int64_t *ends, const int64_t *counts, size_t count, int64_t *order);

void word_table_counts(const WordTable *table, int64_t *counts);
void word_table_free(WordTable *table);
/* The same on every machine. */
uint64_t word_hash(const uint8_t *word, size_t size);

#endif

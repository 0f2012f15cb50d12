/* What valsort computes: a checksum that ignores the records' order, and that order. */
#ifndef FASTCDC_CHECKING_H
#define FASTCDC_CHECKING_H

#include "records.h"

/* The sum of each record's CRC-32 (zlib's). With fewer than 2^32 records it can't overflow. */
uint64_t sum_crc32(const uint8_t *records, size_t count, size_t size);

/* Each record's own CRC-32. */
void each_crc32(const uint8_t *records, size_t count, size_t size, uint32_t *crcs);

/* A 64-bit hash of each of `count` keys that lie end to end. Different keys of up to 8 bytes never collide. */
void hash_each(const uint8_t *keys, size_t count, size_t size, uint64_t *hashes);

typedef struct {
    size_t duplicates, unordered;
    size_t first_unordered; /* 0 if there is none */
} key_order;

/* Compares each record's key with the one before it. */
key_order scan_order(const record_layout *layout, const uint8_t *records, size_t count);

#endif

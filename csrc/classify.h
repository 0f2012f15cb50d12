/* Finding each record's bucket among sorted splitters. */
#ifndef FASTCDC_CLASSIFY_H
#define FASTCDC_CLASSIFY_H

#include "records.h"

#define MAX_SPLITTERS 65535

typedef struct splitters splitters;

/* Splitter i is the key at keys + i * key_size with positions[i]; they ascend by key, then position.
   Both arrays must outlive the result, which is NULL if memory ran out. */
splitters *splitters_new(record_layout layout, const uint8_t *keys, const int64_t *positions, size_t count);
void splitters_free(splitters *self);

/* buckets[i] = the number of splitters at or below record i, whose position is `position` + i.
   Adds one to histogram[buckets[i]]. */
void classify(const splitters *self, const uint8_t *records, size_t count, int64_t position, uint16_t *buckets,
              int64_t *histogram);

#endif

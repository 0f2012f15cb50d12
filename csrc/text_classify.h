/* Finding each row's bucket: the number of splitters, which are (key, position) pairs, that it equals or follows. */
#ifndef FASTCDC_TEXT_CLASSIFY_H
#define FASTCDC_TEXT_CLASSIFY_H

#include "text_keys.h"

#define MAX_TEXT_SPLITTERS UINT16_MAX
#define TIE_HINTS 4096

typedef struct text_splitters text_splitters;

/* Key i runs from keys + edges[i] to keys + edges[i + 1]. The pairs must be sorted, and `keys` and `positions`
   must outlive the result, which is NULL if there is no memory. */
text_splitters *text_splitters_new(const uint8_t *keys, const int64_t *edges, const int64_t *positions, size_t count,
                                   int descending);
void text_splitters_free(text_splitters *self);

/* For at most BLOCK_ROWS rows that lie end to end in the input, from `position` on. `hints` may hold anything;
   keeping them from call to call only saves time. */
int classify_rows(const text_splitters *self, const text_row *rows, size_t count, int64_t position,
                  uint16_t hints[TIE_HINTS], uint16_t *buckets);

#endif

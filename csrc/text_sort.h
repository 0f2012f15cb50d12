/* Stable sorting of a bucket of rows that fits in a processor cache. */
#ifndef FASTCDC_TEXT_SORT_H
#define FASTCDC_TEXT_SORT_H

#include "text_scatter.h"

/* Starts as zeros, but for the three flags. It keeps its memory from bucket to bucket. */
typedef struct {
    int keyed, tagged, descending;
    byte_list rows; /* of text_row */
    byte_list scratch;
    size_t row_bytes;
} row_sorter;

void free_sorter(row_sorter *sorter);

/* Adds the rows that a run stores in `piece`. `next` is the piece that will follow, to be fetched meanwhile. */
text_status add_stored_rows(row_sorter *sorter, const uint8_t *piece, size_t size, const uint8_t *next,
                            size_t next_size);

/* Sorts the rows by key, then by tag, and then as they were added. Returns their indices in that order, which stay
   valid until the next call, or NULL if there is no memory. */
const uint64_t *sort_rows(row_sorter *sorter);

/* Writes `row_bytes` bytes, and empties the sorter. */
int write_rows(row_sorter *sorter, const uint64_t *order, uint8_t *out);

#endif

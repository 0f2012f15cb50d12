/* Sorting distinct 64-bit numbers by quicksort, whose speed doesn't depend on how their bits are distributed. */
#ifndef FASTCDC_TEXT_ITEMS_H
#define FASTCDC_TEXT_ITEMS_H

#include "text_bytes.h"

/* `spare` is as long as `items`. */
void sort_distinct(uint64_t *items, uint64_t *spare, size_t count);

#endif

/* Sorting a bucket: as many records as fit in a processor cache. */
#ifndef FASTCDC_BUCKET_SORT_H
#define FASTCDC_BUCKET_SORT_H

#include "records.h"

#define MAX_BUCKET_RECORDS 0x7fffffff

/* Bytes of 8-aligned scratch memory that sorting `count` records needs. */
size_t bucket_scratch_size(size_t count);

/* Copies the records to `out`, ordered by key, then by tag if `tagged`, then as they are listed.
   Tags are left behind. `next` is a hint: the next bucket's records lie about that many bytes after these. */
void sort_bucket(record_layout layout, int tagged, const uint8_t *const *records, size_t count, size_t next,
                 uint8_t *out, void *scratch);

#endif

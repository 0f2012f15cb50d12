/* Copying records to their buckets, in order. */
#ifndef FASTCDC_SCATTER_H
#define FASTCDC_SCATTER_H

#include "records.h"

/* Copies record i to out + cursors[buckets[i]], followed by *tag unless that is NULL, and advances the
   cursor. Returns 0, having stopped, if a record would end beyond out + room. */
int scatter(const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets,
            const record_tag *tag, int64_t *cursors, uint8_t *out, size_t room);

/* The same, without tags, for an `out` much larger than the caches. */
int scatter_far(const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets, int64_t *cursors,
                size_t bucket_count, uint8_t *out, size_t room);

/* The same, without tags or a limit, and only for the buckets where `keep` is 1. */
void scatter_kept(const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets,
                  const uint8_t *keep, int64_t *cursors, uint8_t *out);

#endif

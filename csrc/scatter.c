#include "scatter.h"

/* With thousands of buckets the processor can't foresee the next line to be written; the bucket list can. */
#define PREFETCH_AHEAD 16
#define BLOCK 256

ALWAYS_INLINE int scatter_sized(const uint8_t *restrict records, size_t size, size_t count,
                                const uint16_t *restrict buckets, int tagged, record_tag tag,
                                int64_t *restrict cursors, uint8_t *restrict out, size_t room) {
    size_t stride = size + (tagged ? sizeof tag : 0);
    if (room < stride) return count == 0;
    for (size_t i = 0; i < count; i++) {
        if (i + PREFETCH_AHEAD < count) {
            uintptr_t ahead = (uintptr_t)out + (uintptr_t)cursors[buckets[i + PREFETCH_AHEAD]];
            __builtin_prefetch((const void *)(ahead + 40), 1);
            __builtin_prefetch((const void *)(ahead + 103), 1);
        }
        uint64_t at = (uint64_t)cursors[buckets[i]];
        if (at > room - stride) return 0;
        cursors[buckets[i]] = (int64_t)(at + stride);
        copy_record(out + at, records + i * size, size);
        if (tagged) memcpy(out + at + size, &tag, sizeof tag);
    }
    return 1;
}

int scatter(const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets,
            const record_tag *tag, int64_t *cursors, uint8_t *out, size_t room) {
    if (record_size != TERASORT_RECORD)
        return scatter_sized(records, record_size, count, buckets, tag != NULL, tag ? *tag : 0, cursors, out, room);
    if (tag) return scatter_sized(records, TERASORT_RECORD, count, buckets, 1, *tag, cursors, out, room);
    return scatter_sized(records, TERASORT_RECORD, count, buckets, 0, 0, cursors, out, room);
}

ALWAYS_INLINE void scatter_kept_sized(const uint8_t *restrict records, size_t size, size_t count,
                                      const uint16_t *restrict buckets, const uint8_t *restrict keep,
                                      int64_t *restrict cursors, uint8_t *restrict out) {
    for (size_t first = 0; first < count; first += BLOCK) {
        /* Listing the kept records first avoids a branch that would be a coin toss. */
        size_t kept[BLOCK], listed = 0, end = count - first < BLOCK ? count : first + BLOCK;
        for (size_t i = first; i < end; i++) {
            kept[listed] = i;
            listed += keep[buckets[i]];
        }
        for (size_t k = 0; k < listed; k++) {
            int64_t *cursor = &cursors[buckets[kept[k]]];
            uint8_t *to = out + *cursor;
            *cursor += (int64_t)size;
            __builtin_prefetch((const void *)((uintptr_t)to + 320), 1);
            __builtin_prefetch((const void *)((uintptr_t)to + 384), 1);
            copy_record(to, records + kept[k] * size, size);
        }
    }
}

void scatter_kept(const uint8_t *records, size_t record_size, size_t count, const uint16_t *buckets,
                  const uint8_t *keep, int64_t *cursors, uint8_t *out) {
    if (record_size == TERASORT_RECORD) scatter_kept_sized(records, TERASORT_RECORD, count, buckets, keep, cursors, out);
    else scatter_kept_sized(records, record_size, count, buckets, keep, cursors, out);
}

#include "scatter.h"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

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
            if (stride > 64) __builtin_prefetch((const void *)(ahead + 40), 1);
            __builtin_prefetch((const void *)(ahead + (stride > 64 ? 103 : stride - 1)), 1);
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
    if (tag)
        WITH_RECORD_SIZE(record_size, return scatter_sized(records, SIZE, count, buckets, 1, *tag, cursors, out, room))
    WITH_RECORD_SIZE(record_size, return scatter_sized(records, SIZE, count, buckets, 0, 0, cursors, out, room))
}

#if defined(__x86_64__)
#define LINE 64

ALWAYS_INLINE uint64_t first_bytes(size_t count) { return count < LINE ? ((uint64_t)1 << count) - 1 : UINT64_MAX; }

/* Each bucket's unfinished cache line waits in `lines`, and full ones go straight to memory, which then
   need not be read first. `foreign` counts the bytes of that line which lie before the bucket. */
TARGET_AVX512 static int stream_avx512(const far_scatter *self, const uint8_t *records, size_t count,
                                       const uint16_t *buckets) {
    __m512i *restrict lines = self->lines;
    int64_t *restrict cursors = self->cursors;
    uint8_t *restrict foreign = (uint8_t *)(lines + self->bucket_count), *out = self->out;
    size_t i = 0, size = self->record_size, room = self->room;
    for (; i < count; i++) {
        size_t bucket = buckets[i];
        uint64_t at = (uint64_t)cursors[bucket];
        if (at > room - size) break;
        cursors[bucket] = (int64_t)(at + size);
        size_t used = ((uintptr_t)out + at) % LINE, end = used + size;
        uintptr_t from = (uintptr_t)records + i * size - used, to = (uintptr_t)out + at - used;
        __builtin_prefetch((const void *)(from + 2048));
        __builtin_prefetch((const void *)(from + 2048 + LINE));
        __m512i line = _mm512_mask_loadu_epi8(lines[bucket], ~first_bytes(used) & first_bytes(end), (void *)from);
        for (; end >= LINE; to += LINE) {
            if (__builtin_expect(foreign[bucket], 0)) {
                _mm512_mask_storeu_epi8((void *)to, ~first_bytes(foreign[bucket]), line);
                foreign[bucket] = 0;
            } else {
                _mm512_stream_si512((void *)to, line);
            }
            from += LINE, end -= LINE;
            line = _mm512_maskz_loadu_epi8(first_bytes(end), (void *)from);
        }
        lines[bucket] = line;
    }
    _mm_sfence();
    return i == count;
}

/* Writes the first `size` bytes of a bucket's waiting line to `line` in the output, but for those of other buckets. */
static void write_line(const far_scatter *self, size_t bucket, uintptr_t line, size_t size) {
    const uint8_t *lines = self->lines;
    size_t foreign = lines[LINE * self->bucket_count + bucket];
    memcpy((void *)(line + foreign), lines + LINE * bucket + foreign, size - foreign);
}

/* For a record beside which nothing may be read, or that shares a line with another bucket. */
static void stream_bytewise(const far_scatter *self, const uint8_t *record, size_t bucket, uintptr_t to) {
    uint8_t *lines = self->lines;
    for (size_t left = self->record_size, step; left; record += step, to += step, left -= step) {
        step = left < LINE - to % LINE ? left : LINE - to % LINE;
        memcpy(lines + LINE * bucket + to % LINE, record, step);
        if ((to + step) % LINE) return;
        write_line(self, bucket, to + step - LINE, LINE);
        lines[LINE * self->bucket_count + bucket] = 0;
    }
}

/* As `stream_avx512`. It loads whole lines, which reach into the records before and after. */
TARGET_AVX2 static int stream_avx2(const far_scatter *self, const uint8_t *records, size_t count,
                                   const uint16_t *buckets) {
    const __m256i first_places =
        _mm256_set_epi64x(0x1F1E1D1C1B1A1918, 0x1716151413121110, 0x0F0E0D0C0B0A0908, 0x0706050403020100);
    const __m256i last_places = first_places | _mm256_set1_epi8(LINE / 2);
    __m256i *lines = self->lines;
    int64_t *restrict cursors = self->cursors;
    const uint8_t *foreign = (const uint8_t *)(lines + 2 * self->bucket_count);
    size_t i = 0, size = self->record_size, room = self->room;
    uintptr_t out = (uintptr_t)self->out;
    for (; i < count; i++) {
        size_t bucket = buckets[i];
        uint64_t at = (uint64_t)cursors[bucket];
        if (at > room - size) break;
        cursors[bucket] = (int64_t)(at + size);
        if (__builtin_expect(foreign[bucket] || !i || i + 1 == count, 0)) {
            stream_bytewise(self, records + i * size, bucket, out + at);
            continue;
        }
        size_t used = (out + at) % LINE, halves = (used + size) / LINE * 2;
        const __m256i_u *from = (const void *)(records + i * size - used);
        __m256i *to = (void *)(out + at - used), *line = &lines[2 * bucket], limit = _mm256_set1_epi8((char)used);
        __builtin_prefetch((const void *)((uintptr_t)from + 2048));
        __builtin_prefetch((const void *)((uintptr_t)from + 2048 + LINE));
        __builtin_prefetch(&lines[2 * buckets[i + PREFETCH_AHEAD < count ? i + PREFETCH_AHEAD : i]], 1);
        _mm256_stream_si256(to, _mm256_blendv_epi8(from[0], line[0], _mm256_cmpgt_epi8(limit, first_places)));
        _mm256_stream_si256(to + 1, _mm256_blendv_epi8(from[1], line[1], _mm256_cmpgt_epi8(limit, last_places)));
        for (size_t half = 2; half < halves; half += 2)
            _mm256_stream_si256(to + half, from[half]), _mm256_stream_si256(to + half + 1, from[half + 1]);
        line[0] = from[halves], line[1] = from[halves + 1];
    }
    _mm_sfence();
    return i == count;
}

static void flush_lines(const far_scatter *self) {
    for (size_t bucket = 0; bucket < self->bucket_count; bucket++) {
        uintptr_t end = (uintptr_t)self->out + self->cursors[bucket];
        write_line(self, bucket, end - end % LINE, end % LINE);
    }
}
#endif

void far_begin(far_scatter *self, size_t record_size, int64_t *cursors, size_t bucket_count, uint8_t *out,
               size_t room) {
    *self = (far_scatter){record_size, bucket_count, room, cursors, out, NULL};
#if defined(__x86_64__)
    /* Whether a shorter record ends its line is a coin toss, and the missed branches cost more than streaming saves. */
    if (active_tier < TIER_AVX2 || record_size < LINE || room < record_size) return;
    if (!(self->lines = aligned_alloc(LINE, 2 * LINE * bucket_count))) return;
    uint8_t *foreign = (uint8_t *)self->lines + LINE * bucket_count;
    for (size_t bucket = 0; bucket < bucket_count; bucket++)
        foreign[bucket] = ((uintptr_t)out + cursors[bucket]) % LINE;
#endif
}

int far_add(far_scatter *self, const uint8_t *records, size_t count, const uint16_t *buckets) {
#if defined(__x86_64__)
    if (self->lines && active_tier == TIER_AVX512) return stream_avx512(self, records, count, buckets);
    if (self->lines) return stream_avx2(self, records, count, buckets);
#endif
    return scatter(records, self->record_size, count, buckets, NULL, self->cursors, self->out, self->room);
}

void far_end(far_scatter *self) {
#if defined(__x86_64__)
    if (self->lines) flush_lines(self);
#endif
    free(self->lines);
    self->lines = NULL;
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
    WITH_RECORD_SIZE(record_size, scatter_kept_sized(records, SIZE, count, buckets, keep, cursors, out))
}

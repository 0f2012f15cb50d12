#include "text_scatter.h"

/* With thousands of buckets the processor can't foresee the next line to be written; the bucket list can. */
#define PREFETCH_AHEAD 16
#define READ_AHEAD 2048

void clear_survey(row_survey *survey) {
    survey->sizes.size = survey->key_sizes.size = survey->buckets.size = survey->keys.size = 0;
    survey->rows_done = survey->key_bytes_done = 0;
}

void free_survey(row_survey *survey) {
    free(survey->sizes.bytes);
    free(survey->key_sizes.bytes);
    free(survey->buckets.bytes);
    free(survey->keys.bytes);
}

ALWAYS_INLINE size_t bytes_for_size(size_t size) { return size < LONG_SIZE ? 1 : 1 + sizeof(uint32_t); }

ALWAYS_INLINE uint8_t *write_size(uint8_t *out, uint32_t size) {
    *out = (uint8_t)smaller(size, LONG_SIZE);
    if (UNLIKELY(size >= LONG_SIZE)) memcpy(out + 1, &size, sizeof size);
    return out + bytes_for_size(size);
}

text_status survey_rows(row_survey *survey, row_reader *reader, const text_splitters *splitters, int64_t position,
                        int tagged, bucket_size *restrict sizes) {
    text_row rows[BLOCK_ROWS];
    int keyed = reader->order->key_count > 0;
    size_t tag_size = tagged ? sizeof(text_tag) : 0;
    for (size_t first = reader->at, count; (count = read_rows(reader, rows, &survey->keys)); first = reader->at) {
        uint16_t *buckets = extend(&survey->buckets, count * sizeof *buckets);
        uint32_t *row_sizes = extend(&survey->sizes, count * sizeof *row_sizes);
        uint32_t *key_sizes = extend(&survey->key_sizes, keyed * count * sizeof *key_sizes);
        if (!buckets || !row_sizes || !key_sizes) return TEXT_NO_MEMORY;
        classify_rows(splitters, rows, count, position + (int64_t)first, survey->hints, buckets);
        for (size_t i = 0; i < count; i++) {
            size_t size = row_sizes[i] = rows[i].size, stored = bytes_for_size(size) + tag_size + size;
            if (keyed) {
                key_sizes[i] = rows[i].key_size;
                stored += bytes_for_size(key_sizes[i]) + key_sizes[i];
            }
            sizes[buckets[i]].stored_bytes += (int64_t)stored;
            sizes[buckets[i]].row_bytes += (int64_t)size;
        }
    }
    return reader->status;
}

ALWAYS_INLINE void scatter_rows(int tier, row_survey *survey, const uint8_t *text, size_t count, const text_tag *tag,
                                int64_t *restrict cursors, uint8_t *run, int keyed) {
    const uint32_t *sizes = (const uint32_t *)survey->sizes.bytes + survey->rows_done;
    const uint32_t *key_sizes = (const uint32_t *)survey->key_sizes.bytes + keyed * survey->rows_done;
    const uint16_t *buckets = (const uint16_t *)survey->buckets.bytes + survey->rows_done;
    const uint8_t *key = survey->keys.bytes + survey->key_bytes_done;
    for (size_t i = 0; i < count; i++) {
        if (i + PREFETCH_AHEAD < count) {
            uintptr_t ahead = (uintptr_t)run + (uintptr_t)cursors[buckets[i + PREFETCH_AHEAD]];
            __builtin_prefetch((const void *)(ahead + smaller(sizes[i + PREFETCH_AHEAD], 40)), 1);
            __builtin_prefetch((const void *)(ahead + smaller(sizes[i + PREFETCH_AHEAD] + 24, 104)), 1);
        }
        /* The first pass has long pushed these out of the near caches. */
        __builtin_prefetch((const void *)((uintptr_t)text + READ_AHEAD));
        __builtin_prefetch((const void *)((uintptr_t)text + READ_AHEAD + 64));
        uint32_t size = sizes[i], key_size = keyed ? key_sizes[i] : 0;
        uint8_t *out = write_size(run + cursors[buckets[i]], size);
        if (keyed) out = write_size(out, key_size);
        if (tag) memcpy(out, tag, sizeof *tag), out += sizeof *tag;
        cursors[buckets[i]] = out + key_size + size - run;
        if (keyed) copy_bytes(tier, out, key, key_size);
        copy_bytes(tier, out + key_size, text, size);
        key += key_size, text += size;
    }
    survey->rows_done += count, survey->key_bytes_done = key - survey->keys.bytes;
}

ALWAYS_INLINE int scatter_stored_on(int tier, row_survey *survey, const uint8_t *text, size_t count,
                                    const text_tag *tag, int64_t *cursors, uint8_t *run) {
    if (survey->key_sizes.size) scatter_rows(tier, survey, text, count, tag, cursors, run, 1);
    else if (count) scatter_rows(tier, survey, text, count, tag, cursors, run, 0);
    return 0;
}

DEFINE_FOR_TIERS(int, scatter_stored,
                 (row_survey *survey, const uint8_t *text, size_t count, const text_tag *tag, int64_t *cursors,
                  uint8_t *run),
                 survey, text, count, tag, cursors, run)

ALWAYS_INLINE int scatter_bare_on(int tier, const row_survey *survey, const uint8_t *text, const uint8_t *keep,
                                  int64_t *restrict cursors, uint8_t *out) {
    const uint32_t *sizes = (const uint32_t *)survey->sizes.bytes;
    const uint16_t *buckets = (const uint16_t *)survey->buckets.bytes;
    for (size_t i = 0, count = survey->sizes.size / sizeof *sizes; i < count; text += sizes[i++]) {
        /* Copying no bytes avoids a branch that would be a coin toss. */
        size_t size = sizes[i] * keep[buckets[i]];
        copy_bytes(tier, out + cursors[buckets[i]], text, size);
        cursors[buckets[i]] += (int64_t)size;
    }
    return 0;
}

DEFINE_FOR_TIERS(int, scatter_bare,
                 (const row_survey *survey, const uint8_t *text, const uint8_t *keep, int64_t *cursors, uint8_t *out),
                 survey, text, keep, cursors, out)

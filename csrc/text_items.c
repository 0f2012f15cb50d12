/* Each partition copies its items from one array to the other: the small ones to the front, the rest to the back. */
#include "text_items.h"

#define LANES 8
#define INSERTION_ITEMS 12
#define NETWORK_VECTORS 16

/* A place in the `part`-th of `parts` equal stretches. It is a hash, so that no pattern in the input can keep making
   bad pivots. */
ALWAYS_INLINE size_t sample_place(const uint64_t *items, size_t count, size_t part, size_t parts) {
    uint64_t noise = (items[0] + count + part) * 0x9E3779B97F4A7C15 >> 32;
    return count / parts * part + (noise * (count / parts) >> 32);
}

ALWAYS_INLINE uint64_t median_of_samples(const uint64_t *items, size_t count) {
    uint64_t a = items[sample_place(items, count, 0, 3)], b = items[sample_place(items, count, 1, 3)];
    uint64_t c = items[sample_place(items, count, 2, 3)], lesser = a < b ? a : b, greater = a ^ b ^ lesser;
    c = c < greater ? c : greater;
    return c < lesser ? lesser : c;
}

/* Partitions the first `dealt` of `count` items. Returns how many of them are small. */
ALWAYS_INLINE size_t deal_items(const uint64_t *from, size_t dealt, size_t count, uint64_t pivot, uint64_t *other) {
    size_t small = 0;
    for (size_t i = 0; i < dealt; i++) {
        uint64_t item = from[i];
        other[small] = other[count - 1 - i + small] = item;
        small += item < pivot;
    }
    return small;
}

/* Sorts `from` into `result`, which is either `from` or `other`. */
static void quicksort_portable(uint64_t *from, uint64_t *other, uint64_t *result, size_t count) {
    while (count > INSERTION_ITEMS) {
        size_t small = deal_items(from, count, count, median_of_samples(from, count), other);
        uint64_t *swap = from;
        from = other, other = swap;
        quicksort_portable(from, other, result, small);
        from += small, other += small, result += small, count -= small;
    }
    for (size_t i = 0; i < count; i++) {
        uint64_t item = from[i];
        size_t at = i;
        for (; at && result[at - 1] > item; at--) result[at] = result[at - 1];
        result[at] = item;
    }
}

#if defined(__x86_64__)
#define RANKED_VECTORS 8

/* Puts each item at its rank, the number of smaller ones. That compares every pair, but takes no branch on them. */
TARGET_AVX2 ALWAYS_INLINE void sort_by_ranks(const uint64_t *from, uint64_t *result, size_t count, const int vectors) {
    /* AVX2 compares only signed numbers. */
    const __m256i sign = _mm256_set1_epi64x(INT64_MIN), lanes = _mm256_set_epi64x(3, 2, 1, 0);
    __m256i items[RANKED_VECTORS], ranks[RANKED_VECTORS];
    int64_t flipped[4 * RANKED_VECTORS], places[4 * RANKED_VECTORS];
#pragma GCC unroll 8
    for (int v = 0; v < vectors; v++) {
        __m256i present = _mm256_cmpgt_epi64(_mm256_set1_epi64x((int64_t)count - 4 * v), lanes);
        items[v] = _mm256_maskload_epi64((const long long *)from + 4 * v, present) ^ sign;
        ranks[v] = _mm256_setzero_si256();
        _mm256_storeu_si256((void *)(flipped + 4 * v), items[v]);
    }
    for (size_t i = 0; i < count; i++)
#pragma GCC unroll 8
        for (int v = 0; v < vectors; v++) ranks[v] -= _mm256_cmpgt_epi64(items[v], _mm256_set1_epi64x(flipped[i]));
#pragma GCC unroll 8
    for (int v = 0; v < vectors; v++) _mm256_storeu_si256((void *)(places + 4 * v), ranks[v]);
    for (size_t i = 0; i < count; i++) result[places[i]] = (uint64_t)(flipped[i] ^ INT64_MIN);
}

/* For each set of small items among four: the order of their halves that puts those first. */
#define ORDER(a, b, c, d) {2 * a, 2 * a + 1, 2 * b, 2 * b + 1, 2 * c, 2 * c + 1, 2 * d, 2 * d + 1}
static const int32_t SMALL_FIRST[16][8] __attribute__((aligned(32))) = {
    ORDER(0, 1, 2, 3), ORDER(0, 1, 2, 3), ORDER(1, 0, 2, 3), ORDER(0, 1, 2, 3),
    ORDER(2, 0, 1, 3), ORDER(0, 2, 1, 3), ORDER(1, 2, 0, 3), ORDER(0, 1, 2, 3),
    ORDER(3, 0, 1, 2), ORDER(0, 3, 1, 2), ORDER(1, 3, 0, 2), ORDER(0, 1, 3, 2),
    ORDER(2, 3, 0, 1), ORDER(0, 2, 3, 1), ORDER(1, 2, 3, 0), ORDER(0, 1, 2, 3),
};

TARGET_AVX2 static void quicksort_avx2(uint64_t *from, uint64_t *other, uint64_t *result, size_t count) {
    while (count > 4 * RANKED_VECTORS) {
        uint64_t pivot = median_of_samples(from, count), *swap = from;
        __m256i sign = _mm256_set1_epi64x(INT64_MIN), pivots = _mm256_set1_epi64x((int64_t)pivot) ^ sign;
        /* The odd items go first. The gap is then whole vectors, and each store's surplus falls within it. */
        size_t small = deal_items(from, count % 4, count, pivot, other);
        for (size_t i = count % 4; i < count; i += 4) {
            __m256i items = _mm256_loadu_si256((const void *)(from + i));
            int smalls = _mm256_movemask_pd((__m256d)_mm256_cmpgt_epi64(pivots, items ^ sign));
            items = _mm256_permutevar8x32_epi32(items, *(const __m256i *)SMALL_FIRST[smalls]);
            _mm256_storeu_si256((void *)(other + small), items);
            _mm256_storeu_si256((void *)(other + count - 4 - i + small), items);
            small += __builtin_popcount(smalls);
        }
        from = other, other = swap;
        quicksort_avx2(from, other, result, small);
        from += small, other += small, result += small, count -= small;
    }
    if (count <= 8) sort_by_ranks(from, result, count, 2);
    else if (count <= 16) sort_by_ranks(from, result, count, 4);
    else if (count <= 24) sort_by_ranks(from, result, count, 6);
    else sort_by_ranks(from, result, count, RANKED_VECTORS);
}

#define VECTOR_INLINE TARGET_AVX512 ALWAYS_INLINE

/* Each lane meets the lane whose number differs by the bits of `partner`; those in `upper` keep the greater item. */
VECTOR_INLINE __m512i exchange_lanes(__m512i items, int partner, __mmask8 upper) {
    __m512i order = _mm512_xor_si512(_mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0), _mm512_set1_epi64(partner));
    __m512i others = _mm512_permutexvar_epi64(order, items);
    return _mm512_mask_max_epu64(_mm512_min_epu64(items, others), upper, items, others);
}

VECTOR_INLINE __m512i sort_lanes(__m512i items) {
    items = exchange_lanes(exchange_lanes(exchange_lanes(items, 1, 0xAA), 3, 0xCC), 1, 0xAA);
    return exchange_lanes(exchange_lanes(exchange_lanes(items, 7, 0xF0), 2, 0xCC), 1, 0xAA);
}

VECTOR_INLINE void exchange_vectors(__m512i *lower, __m512i *upper) {
    __m512i least = _mm512_min_epu64(*lower, *upper);
    *upper = _mm512_max_epu64(*lower, *upper), *lower = least;
}

/* Batcher's bitonic network, for up to 2^`levels` vectors, all in registers. */
VECTOR_INLINE void sort_by_network(const uint64_t *from, uint64_t *result, size_t count, const int levels) {
    const int vectors = 1 << levels;
    const __m512i reversal = _mm512_set_epi64(0, 1, 2, 3, 4, 5, 6, 7), padding = _mm512_set1_epi64(-1);
    __m512i v[NETWORK_VECTORS];
    uint64_t present[2] = {lanes_below(count), lanes_below(count - smaller(count, 64))};
#pragma GCC unroll 16
    for (int i = 0; i < vectors; i++)
        v[i] = sort_lanes(_mm512_mask_loadu_epi64(padding, (__mmask8)(present[i / 8] >> i % 8 * 8), from + LANES * i));
#pragma GCC unroll 4
    for (int level = 0; level < levels; level++) {
        /* Merges sorted runs of 2^level vectors in pairs. */
#pragma GCC unroll 16
        for (int i = 0; i < vectors; i++) {
            if (i >> level & 1) continue;
            int mirror = i ^ ((2 << level) - 1);
            v[mirror] = _mm512_permutexvar_epi64(reversal, v[mirror]);
            exchange_vectors(&v[i], &v[mirror]);
        }
#pragma GCC unroll 4
        for (int bit = level - 1; bit >= 0; bit--)
#pragma GCC unroll 16
            for (int i = 0; i < vectors; i++)
                if (!(i >> bit & 1)) exchange_vectors(&v[i], &v[i | 1 << bit]);
#pragma GCC unroll 16
        for (int i = 0; i < vectors; i++)
            v[i] = exchange_lanes(exchange_lanes(exchange_lanes(v[i], 4, 0xF0), 2, 0xCC), 1, 0xAA);
    }
#pragma GCC unroll 16
    for (int i = 0; i < vectors; i++)
        _mm512_mask_storeu_epi64(result + LANES * i, (__mmask8)(present[i / 8] >> i % 8 * 8), v[i]);
}

VECTOR_INLINE __m512i choose_pivot(const uint64_t *items, size_t count) {
    __m512i samples = _mm512_setzero_si512();
    for (int i = 0; i < LANES; i++)
        samples = _mm512_mask_set1_epi64(samples, (__mmask8)(1 << i), items[sample_place(items, count, i, LANES)]);
    return _mm512_permutexvar_epi64(_mm512_set1_epi64(LANES / 2), sort_lanes(samples));
}

VECTOR_INLINE void deal_lanes(const uint64_t *from, __mmask8 lanes, __m512i pivot, uint64_t **front, uint64_t **back) {
    __m512i items = _mm512_maskz_loadu_epi64(lanes, from);
    __mmask8 small = _mm512_mask_cmplt_epu64_mask(lanes, items, pivot);
    int smalls = __builtin_popcount(small), larges = __builtin_popcount(lanes) - smalls;
    _mm512_mask_storeu_epi64(*front, (__mmask8)lanes_below(smalls), _mm512_maskz_compress_epi64(small, items));
    *front += smalls, *back -= larges;
    _mm512_mask_storeu_epi64(*back, (__mmask8)lanes_below(larges), _mm512_maskz_compress_epi64(lanes ^ small, items));
}

TARGET_AVX512 static void quicksort_avx512(uint64_t *from, uint64_t *other, uint64_t *result, size_t count) {
    while (count > NETWORK_VECTORS * LANES) {
        __m512i pivot = choose_pivot(from, count);
        uint64_t *front = other, *back = other + count, *swap = from;
        size_t i = 0;
        for (; i + LANES <= count; i += LANES) deal_lanes(from + i, 0xFF, pivot, &front, &back);
        deal_lanes(from + i, (__mmask8)lanes_below(count - i), pivot, &front, &back);
        size_t small = front - other;
        from = other, other = swap;
        quicksort_avx512(from, other, result, small);
        from += small, other += small, result += small, count -= small;
    }
    if (count <= LANES) sort_by_network(from, result, count, 0);
    else if (count <= 2 * LANES) sort_by_network(from, result, count, 1);
    else if (count <= 4 * LANES) sort_by_network(from, result, count, 2);
    else if (count <= 8 * LANES) sort_by_network(from, result, count, 3);
    else sort_by_network(from, result, count, 4);
}
#endif

void sort_distinct(uint64_t *items, uint64_t *spare, size_t count) {
#if defined(__x86_64__)
    if (active_tier == TIER_AVX512) {
        quicksort_avx512(items, spare, items, count);
        return;
    }
    if (active_tier == TIER_AVX2) {
        quicksort_avx2(items, spare, items, count);
        return;
    }
#endif
    quicksort_portable(items, spare, items, count);
}

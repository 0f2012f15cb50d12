/* Searching, comparing and copying short stretches of bytes, for each instruction set.

   Every function takes the tier as its first argument. A loop that is written once against them becomes a copy for
   each tier through DEFINE_FOR_TIERS, in which the tier is a constant and all of this is inlined. */
#ifndef FASTCDC_TEXT_BYTES_H
#define FASTCDC_TEXT_BYTES_H

#include <stddef.h>
#include <stdint.h>

#include "cpu.h"

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

/* The bytes that one search looks at: a bit of a mask for each. */
#define WINDOW 64

/* Sixteen bytes as a number that compares as they do. */
typedef unsigned __int128 wide_word;

#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

/* Defines `type name(parameters)`, which calls `name##_on(tier, arguments)` with the active tier. */
#if defined(__x86_64__)
#define DEFINE_FOR_TIERS(type, name, parameters, ...)                                                        \
    TARGET_AVX512 __attribute__((flatten)) static type name##_avx512 parameters {                            \
        return name##_on(TIER_AVX512, __VA_ARGS__);                                                          \
    }                                                                                                        \
    TARGET_AVX2 __attribute__((flatten)) static type name##_avx2 parameters {                                \
        return name##_on(TIER_AVX2, __VA_ARGS__);                                                            \
    }                                                                                                        \
    type name parameters {                                                                                   \
        if (active_tier == TIER_AVX512) return name##_avx512(__VA_ARGS__);                                   \
        return active_tier == TIER_AVX2 ? name##_avx2(__VA_ARGS__) : name##_on(TIER_PORTABLE, __VA_ARGS__); \
    }
#else
#define DEFINE_FOR_TIERS(type, name, parameters, ...)                                                                \
    type name parameters {                                                                                           \
        return active_tier == TIER_NEON ? name##_on(TIER_NEON, __VA_ARGS__) : name##_on(TIER_PORTABLE, __VA_ARGS__); \
    }
#endif

ALWAYS_INLINE size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

ALWAYS_INLINE uint64_t low_bits(size_t count) { return count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX; }

ALWAYS_INLINE uint64_t load_big_endian(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

#if defined(__x86_64__)
/* `count` must be under 256. */
TARGET_AVX512 static inline uint64_t lanes_below(size_t count) { return _bzhi_u64(UINT64_MAX, (unsigned)count); }

TARGET_AVX512 static inline uint64_t matches_avx512(const uint8_t *bytes, size_t size, uint8_t wanted) {
    uint64_t lanes = lanes_below(smaller(size, WINDOW));
    return _mm512_mask_cmpeq_epi8_mask(lanes, _mm512_maskz_loadu_epi8(lanes, bytes), _mm512_set1_epi8((char)wanted));
}

TARGET_AVX2 static inline uint64_t matches_avx2(const uint8_t *bytes, uint8_t wanted) {
    __m256i pattern = _mm256_set1_epi8((char)wanted);
    uint32_t low = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256((const void *)bytes), pattern));
    uint32_t high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256((const void *)(bytes + 32)), pattern));
    return (uint64_t)high << 32 | low;
}

TARGET_AVX512 static inline void copy_avx512(uint8_t *to, const uint8_t *from, size_t size) {
    for (; size > 2 * WINDOW; to += WINDOW, from += WINDOW, size -= WINDOW)
        _mm512_storeu_si512(to, _mm512_loadu_si512(from));
    /* Two masked halves spare lines of up to 128 bytes a branch that can't be foreseen. */
    uint64_t first = lanes_below(size), second = lanes_below(size - smaller(size, WINDOW));
    _mm512_mask_storeu_epi8(to, first, _mm512_maskz_loadu_epi8(first, from));
    _mm512_mask_storeu_epi8(to + WINDOW, second, _mm512_maskz_loadu_epi8(second, from + WINDOW));
}

TARGET_AVX512 static inline void copy_short_avx512(uint8_t *to, const uint8_t *from, size_t size) {
    __mmask32 lanes = (__mmask32)lanes_below(size);
    _mm256_mask_storeu_epi8(to, lanes, _mm256_maskz_loadu_epi8(lanes, from));
}

TARGET_AVX512 static inline size_t common_prefix_avx512(const uint8_t *left, const uint8_t *right, size_t size) {
    for (size_t at = 0; at < size; at += WINDOW) {
        uint64_t lanes = lanes_below(smaller(size - at, WINDOW));
        uint64_t differ = _mm512_cmpneq_epi8_mask(_mm512_maskz_loadu_epi8(lanes, left + at),
                                                  _mm512_maskz_loadu_epi8(lanes, right + at));
        if (differ) return at + __builtin_ctzll(differ);
    }
    return size;
}

TARGET_AVX512 static inline void store_word_avx512(wide_word *word, const uint8_t *bytes, size_t size) {
    __m128i reversal = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    __m128i padded = _mm_maskz_loadu_epi8((__mmask16)lanes_below(size), bytes);
    _mm_storeu_si128((void *)word, _mm_shuffle_epi8(padded, reversal));
}

/* AVX2 can't load part of a vector, and a branch on each key's size would be a coin toss. So it loads a whole one and
   drops the surplus, where that can't fault: within the page of the byte before `bytes`. */
ALWAYS_INLINE int stays_in_page(const uint8_t *bytes, size_t size) {
    enum { SMALLEST_PAGE = 4096 };
    return ((uintptr_t)bytes - 1) % SMALLEST_PAGE < SMALLEST_PAGE - size;
}

#define READS_SURPLUS TARGET_AVX2 __attribute__((no_sanitize_address))

/* Up to 16 bytes, padded with zeros and reversed. */
READS_SURPLUS static inline __m128i load_word_avx2(const uint8_t *bytes, size_t size) {
    __m128i reversal = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    __m128i surplus = _mm_cmpgt_epi8(reversal, _mm_set1_epi8((char)(size - 1)));
    return _mm_shuffle_epi8(*(const __m128i_u *)bytes, reversal | surplus);
}

TARGET_AVX2 static inline void store_word_avx2(wide_word *word, const uint8_t *bytes, size_t size) {
    _mm_storeu_si128((void *)word, load_word_avx2(bytes, size));
}

/* Bit i says whether two strings differ at byte i, for 32 bytes. */
READS_SURPLUS static inline uint32_t differences_avx2(const uint8_t *left, const uint8_t *right) {
    return ~(uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(*(const __m256i_u *)left, *(const __m256i_u *)right));
}
#elif defined(__aarch64__)
static inline uint64_t matches_neon(const uint8_t *bytes, uint8_t wanted) {
    const uint8x16_t weights = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
    uint8x16_t pattern = vdupq_n_u8(wanted), bits[4];
    for (int i = 0; i < 4; i++) bits[i] = vandq_u8(vceqq_u8(vld1q_u8(bytes + 16 * i), pattern), weights);
    uint8x16_t sums = vpaddq_u8(vpaddq_u8(bits[0], bits[1]), vpaddq_u8(bits[2], bits[3]));
    return vgetq_lane_u64(vreinterpretq_u64_u8(vpaddq_u8(sums, sums)), 0);
}
#endif

/* Eight bytes at a time, in an ordinary register. */
ALWAYS_INLINE uint64_t matches_portable(const uint8_t *bytes, uint8_t wanted) {
    const uint64_t ones = 0x0101010101010101, low_seven = 0x7F * ones;
    uint64_t found = 0;
    for (int at = 0; at < WINDOW; at += 8) {
        uint64_t word = __builtin_bswap64(load_big_endian(bytes + at)) ^ wanted * ones;
        uint64_t zero_bytes = ~(((word & low_seven) + low_seven) | word | low_seven);
        found |= ((zero_bytes >> 7) * 0x0102040810204080 >> 56) << at;
    }
    return found;
}

/* Bit i says whether bytes[i] is `wanted`, for the first `size` bytes of a window. It is quicker where more than
   those may be read: `limit` is the end of their buffer. */
ALWAYS_INLINE uint64_t matches(int tier, const uint8_t *bytes, size_t size, const uint8_t *limit, uint8_t wanted) {
#if defined(__x86_64__)
    if (tier == TIER_AVX512) return matches_avx512(bytes, size, wanted);
#endif
    if (UNLIKELY(limit - bytes < WINDOW)) {
        uint64_t found = 0;
        for (size_t i = 0; i < size; i++) found |= (uint64_t)(bytes[i] == wanted) << i;
        return found;
    }
#if defined(__x86_64__)
    if (tier == TIER_AVX2) return matches_avx2(bytes, wanted) & low_bits(size);
#elif defined(__aarch64__)
    if (tier == TIER_NEON) return matches_neon(bytes, wanted) & low_bits(size);
#endif
    return matches_portable(bytes, wanted) & low_bits(size);
}

/* The first byte before `end` that is `wanted`, or `end`. */
ALWAYS_INLINE const uint8_t *find_byte(int tier, const uint8_t *bytes, const uint8_t *end, uint8_t wanted) {
    if (tier != TIER_AVX512) {
        const uint8_t *found = memchr(bytes, wanted, end - bytes);
        return found ? found : end;
    }
    for (; bytes < end; bytes += smaller(end - bytes, WINDOW)) {
        uint64_t found = matches(tier, bytes, end - bytes, end, wanted);
        if (found) return bytes + __builtin_ctzll(found);
    }
    return end;
}

ALWAYS_INLINE void copy_bytes(int tier, uint8_t *to, const uint8_t *from, size_t size) {
#if defined(__x86_64__)
    if (tier == TIER_AVX512) {
        if (size <= 32) copy_short_avx512(to, from, size);
        else copy_avx512(to, from, size);
        return;
    }
#endif
    /* Overlapping copies, so that one branch serves a wide range of sizes. */
    if (size - 4 <= 16 - 4) {
        size_t inner = size / 8 * 4;
        memcpy(to, from, 4), memcpy(to + inner, from + inner, 4);
        memcpy(to + size - 4 - inner, from + size - 4 - inner, 4), memcpy(to + size - 4, from + size - 4, 4);
    } else if (size - 32 <= 128 - 32) {
        size_t inner = size / 64 * 32;
        memcpy(to, from, 32), memcpy(to + inner, from + inner, 32);
        memcpy(to + size - 32 - inner, from + size - 32 - inner, 32), memcpy(to + size - 32, from + size - 32, 32);
    } else {
        memcpy(to, from, size);
    }
}

/* How many of their first `size` bytes two strings share. */
ALWAYS_INLINE size_t common_prefix(int tier, const uint8_t *left, const uint8_t *right, size_t size) {
    size_t at = 0;
#if defined(__x86_64__)
    if (tier == TIER_AVX512) return common_prefix_avx512(left, right, size);
    for (; tier == TIER_AVX2; at += 32) {
        if (at >= size) return size;
        if (UNLIKELY(!(stays_in_page(left + at, 32) & stays_in_page(right + at, 32))) && at + 32 > size) break;
        uint32_t differ = differences_avx2(left + at, right + at);
        if (differ) return smaller(at + __builtin_ctz(differ), size);
    }
#endif
    if (size - at > WINDOW && !memcmp(left, right, size)) return size;
    for (; at + 8 <= size; at += 8) {
        uint64_t differ = load_big_endian(left + at) ^ load_big_endian(right + at);
        if (differ) return at + __builtin_clzll(differ) / 8;
    }
    while (at < size && left[at] == right[at]) at++;
    return at;
}

/* Negative, zero or positive, like memcmp. A string comes before those that it is the start of. */
ALWAYS_INLINE int compare_bytes(int tier, const uint8_t *left, size_t left_size, const uint8_t *right,
                                size_t right_size) {
    size_t size = smaller(left_size, right_size), shared = common_prefix(tier, left, right, size);
    return shared < size ? left[shared] - right[shared] : (left_size > right_size) - (left_size < right_size);
}

/* Up to 8 bytes, padded with zeros. */
ALWAYS_INLINE uint64_t load_padded(const uint8_t *bytes, size_t size) {
    if (size >= 8) return load_big_endian(bytes);
    uint64_t word = 0;
    for (size_t i = 0; i < size; i++) word |= (uint64_t)bytes[i] << (56 - 8 * i);
    return word;
}

/* Makes a word of up to 16 bytes, padded with zeros. */
ALWAYS_INLINE void store_word(int tier, wide_word *word, const uint8_t *bytes, size_t size) {
#if defined(__x86_64__)
    if (tier == TIER_AVX512) {
        store_word_avx512(word, bytes, size);
        return;
    }
    if (tier == TIER_AVX2 && LIKELY(stays_in_page(bytes, sizeof *word))) {
        store_word_avx2(word, bytes, size);
        return;
    }
#endif
    uint64_t low = size > 8 ? load_big_endian(bytes + size - 8) << 8 * (16 - size) : 0;
    *word = (wide_word)load_padded(bytes, size) << 64 | low;
}

#endif

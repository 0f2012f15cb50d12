#include "fingerprint.h"

#include "cpu.h"

/* The data is a row of 32-bit words, in pages. Each word is multiplied by a factor for its place in the page, and each
   page's sum by a factor for the page. The factors are odd, so a change within one word always changes the result. */
enum { PAGE_WORDS = 1024, PAGE_BYTES = 4 * PAGE_WORDS };

static uint32_t word_factors[PAGE_WORDS];

/* Output number `index` of SplitMix64 from the seed 0, made odd. */
static uint64_t odd_factor(uint64_t index) {
    uint64_t z = (index + 1) * 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return (z ^ z >> 31) | 1;
}

__attribute__((constructor)) static void fill_factors(void) {
    for (int word = 0; word < PAGE_WORDS; word++) word_factors[word] = (uint32_t)odd_factor(word);
}

ALWAYS_INLINE uint64_t sum_words(const uint8_t *bytes, const uint32_t *factors, size_t count) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t word;
        memcpy(&word, bytes + 4 * i, 4);
        sum += (uint64_t)(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? word : __builtin_bswap32(word)) * factors[i];
    }
    return sum;
}

#if defined(__x86_64__)
#include <immintrin.h>

TARGET_AVX2 static uint64_t sum_words_avx2(const uint8_t *bytes, const uint32_t *factors, size_t count) {
    __v4du even = {0}, odd = {0};
    size_t i = 0;
#pragma GCC unroll 4
    for (; i + 8 <= count; i += 8) {
        __m256i words = _mm256_loadu_si256((const __m256i *)(bytes + 4 * i));
        __m256i pairs = _mm256_loadu_si256((const __m256i *)(factors + i));
        even += (__v4du)_mm256_mul_epu32(words, pairs);
        odd += (__v4du)_mm256_mul_epu32(_mm256_srli_epi64(words, 32), _mm256_srli_epi64(pairs, 32));
    }
    __v4du lanes = even + odd;
    return lanes[0] + lanes[1] + lanes[2] + lanes[3] + sum_words(bytes + 4 * i, factors + i, count - i);
}

TARGET_AVX512 static uint64_t sum_words_avx512(const uint8_t *bytes, const uint32_t *factors, size_t count) {
    __v8du even = {0}, odd = {0};
    size_t i = 0;
    for (; i + 16 <= count; i += 16) {
        __m512i words = _mm512_loadu_si512(bytes + 4 * i), pairs = _mm512_loadu_si512(factors + i);
        even += (__v8du)_mm512_mul_epu32(words, pairs);
        odd += (__v8du)_mm512_mul_epu32(_mm512_srli_epi64(words, 32), _mm512_srli_epi64(pairs, 32));
    }
    uint64_t sum = sum_words(bytes + 4 * i, factors + i, count - i);
    for (int lane = 0; lane < 8; lane++) sum += even[lane] + odd[lane];
    return sum;
}
#endif

static uint64_t sum_words_fastest(const uint8_t *bytes, const uint32_t *factors, size_t count) {
#if defined(__x86_64__)
    if (active_tier == TIER_AVX512) return sum_words_avx512(bytes, factors, count);
    if (active_tier == TIER_AVX2) return sum_words_avx2(bytes, factors, count);
#endif
    return sum_words(bytes, factors, count);
}

/* What the byte at offset `at` of a page adds to its word's product. */
ALWAYS_INLINE uint64_t byte_term(uint8_t byte, size_t at) {
    return ((uint64_t)byte << 8 * (at % 4)) * word_factors[at / 4];
}

static uint64_t sum_in_page(const uint8_t *bytes, size_t at, size_t end) {
    uint64_t sum = 0;
    for (; at < end && at % 4; at++) sum += byte_term(*bytes++, at);
    size_t words = (end - at) / 4;
    sum += sum_words_fastest(bytes, word_factors + at / 4, words);
    for (bytes += 4 * words, at += 4 * words; at < end; at++) sum += byte_term(*bytes++, at);
    return sum;
}

uint64_t fingerprint(const uint8_t *bytes, size_t size, uint64_t position) {
    uint64_t sum = 0;
    while (size) {
        size_t at = position % PAGE_BYTES, here = size < PAGE_BYTES - at ? size : PAGE_BYTES - at;
        sum += sum_in_page(bytes, at, at + here) * odd_factor(PAGE_WORDS + position / PAGE_BYTES);
        bytes += here, size -= here, position += here;
    }
    return sum;
}

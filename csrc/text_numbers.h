/* Decimal numbers as bytes that compare as their values do, exactly and however many digits they have.

   The first byte holds the sign and the power of ten. The digits follow, two to a byte, each as its value plus 1,
   without leading or trailing zeros, and a 0 ends them. A negative number has every bit inverted. */
#ifndef FASTCDC_TEXT_NUMBERS_H
#define FASTCDC_TEXT_NUMBERS_H

#include <strings.h>

#include "text_bytes.h"

/* First bytes. Powers beyond SMALL_POWER either way are written in 8 more bytes. */
enum { ZERO = 0x80, TINY = 0x81, POWER_ZERO = 0xBE, VAST = 0xFB, INFINITE = 0xFC, MISSING = 0xFF, SMALL_POWER = 60 };

#define MAX_EXPONENT 100000000000000000
/* The most that a number's bytes exceed half of its text. */
#define NUMBER_OVERHEAD 16

ALWAYS_INLINE int is_digit(uint8_t byte) { return (uint8_t)(byte - '0') < 10; }

ALWAYS_INLINE int is_blank(uint8_t byte) { return byte == ' ' || byte == '\t'; }

static int is_word(const uint8_t *text, const uint8_t *end, const char *word) {
    return (size_t)(end - text) == strlen(word) && !strncasecmp((const char *)text, word, end - text);
}

/* Steps over a sign, and says whether it was a minus. */
ALWAYS_INLINE int read_sign(const uint8_t **text, const uint8_t *end) {
    if (*text == end) return 0;
    int negative = **text == '-';
    *text += negative | (**text == '+');
    return negative;
}

/* Reads what follows the digits, like "e-7". Says whether it is an exponent. */
static int read_exponent(const uint8_t *text, const uint8_t *end, int64_t *exponent) {
    if ((*text++ | 0x20) != 'e') return 0;
    int negative = read_sign(&text, end);
    if (text == end) return 0;
    for (; text < end; text++) {
        if (!is_digit(*text) || *exponent >= MAX_EXPONENT) return 0;
        *exponent = *exponent * 10 + (*text - '0');
    }
    if (negative) *exponent = -*exponent;
    return 1;
}

ALWAYS_INLINE uint8_t *write_power(uint8_t *out, int64_t power, uint8_t inversion) {
    if (LIKELY(-SMALL_POWER <= power && power <= SMALL_POWER)) {
        *out++ = (uint8_t)(POWER_ZERO + power) ^ inversion;
        return out;
    }
    *out++ = (power < 0 ? TINY : VAST) ^ inversion;
    for (int shift = 56; shift >= 0; shift -= 8) *out++ = (uint8_t)((uint64_t)power >> shift) ^ inversion;
    return out;
}

/* Writes the digits from `first` to `end`, among which there may be a point. */
ALWAYS_INLINE uint8_t *write_digits(uint8_t *out, const uint8_t *first, const uint8_t *end, uint8_t inversion) {
    for (;;) {
        /* A point is never last. */
        first += first < end && *first == '.';
        unsigned high = first < end ? *first++ - '0' + 1 : 0;
        first += first < end && *first == '.';
        unsigned low = first < end ? *first++ - '0' + 1 : 0;
        *out++ = (uint8_t)(high << 4 | low) ^ inversion;
        if (!low) return out;
    }
}

#if defined(__x86_64__)
/* The usual number has only a sign, digits and a point, and fits in a vector. It needs no branch that depends on its
   length. Returns NULL for any other text. */
TARGET_AVX512 static inline uint8_t *write_short_number(uint8_t *out, const uint8_t *text, size_t size,
                                                        int descending) {
    if (size - 1 >= 15) return NULL;
    unsigned lanes = (unsigned)lanes_below(size), negative = *text == '-';
    __m128i bytes = _mm_maskz_loadu_epi8((__mmask16)lanes, text), values = _mm_sub_epi8(bytes, _mm_set1_epi8('0'));
    unsigned digits = _mm_cmplt_epu8_mask(values, _mm_set1_epi8(10));
    unsigned points = _mm_cmpeq_epi8_mask(bytes, _mm_set1_epi8('.'));
    unsigned nonzero = _mm_mask_test_epi8_mask((__mmask16)digits, values, values);
    if ((digits | points | negative) != lanes || points & (points - 1) || !nonzero) return NULL;
    int first = __builtin_ctz(nonzero), point = __builtin_ctz(points | 1u << size);
    unsigned significant = digits & (unsigned)lanes_below(32 - __builtin_clz(nonzero)) & -(1u << first);
    /* Two characters to a byte, with the first in the highest bits; then only the significant ones are kept. */
    __m128i codes = _mm_maskz_add_epi8((__mmask16)significant, values, _mm_set1_epi8(1));
    __m128i pairs = _mm_maddubs_epi16(codes, _mm_set1_epi16(0x0110));
    uint64_t spread = __builtin_bswap64(_mm_cvtsi128_si64(_mm_packus_epi16(pairs, pairs)));
    uint64_t any = spread | spread >> 1, is_used = ((any | any >> 2) & 0x1111111111111111) * 15;
    int count = __builtin_popcount(significant);
    uint64_t inversion = -(uint64_t)(negative != (unsigned)descending);
    uint64_t packed = __builtin_bswap64(_pext_u64(spread, is_used) << (64 - 4 * count)) ^ inversion;
    *out = (uint8_t)((POWER_ZERO + point - first + (first > point)) ^ inversion);
    memcpy(out + 1, &packed, sizeof packed);
    return out + 2 + count / 2;
}
#endif

/* Returns the end of what it wrote, or NULL if the text is no number. Blanks around a number don't count. Empty
   text and NaN come last in both directions. */
ALWAYS_INLINE uint8_t *write_number(int tier, uint8_t *out, const uint8_t *text, const uint8_t *end, int descending) {
#if defined(__x86_64__)
    uint8_t *written = tier == TIER_AVX512 ? write_short_number(out, text, end - text, descending) : NULL;
    if (written) return written;
#endif
    while (text < end && is_blank(*text)) text++;
    while (text < end && is_blank(end[-1])) end--;
    if (text == end) return *out = MISSING, out + 1;
    uint8_t inversion = read_sign(&text, end) != descending ? 0xFF : 0;
    const uint8_t *first = text;
    while (text < end && is_digit(*text)) text++;
    const uint8_t *point = text;
    if (text < end && *text == '.')
        for (text++; text < end && is_digit(*text);) text++;
    if (UNLIKELY(text - first == (text > point))) {
        if (is_word(first, end, "nan")) return *out = MISSING, out + 1;
        if (is_word(first, end, "inf") || is_word(first, end, "infinity")) return *out = INFINITE ^ inversion, out + 1;
        return NULL;
    }
    int64_t exponent = 0;
    if (text < end && !read_exponent(text, end, &exponent)) return NULL;
    while (first < text && (*first == '0' || *first == '.')) first++;
    if (first == text) return *out = ZERO, out + 1;
    while (text[-1] == '0' || text[-1] == '.') text--;
    out = write_power(out, exponent + (point - first) + (first > point), inversion);
    return write_digits(out, first, text, inversion);
}

#endif

#include "checking.h"

#include "keys.h"

/* CRC-32 is affine: a record's is its remainder from a zero register, XOR the CRC of as many zero bytes.
   So each tier computes only remainders, and leading zeros, which don't change one, can pad a record. */

static uint32_t tables[8][256];

__attribute__((constructor)) static void fill_tables(void) {
    for (int byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int slice = 0; slice < 8; slice++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
            tables[slice][byte] = crc;
        }
    }
}

ALWAYS_INLINE uint64_t load_little(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
    return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? word : __builtin_bswap64(word);
}

ALWAYS_INLINE uint32_t table_step(uint32_t crc, uint64_t word) {
    word ^= crc;
    crc = 0;
    for (int i = 0; i < 8; i++) crc ^= tables[7 - i][word >> 8 * i & 255];
    return crc;
}

ALWAYS_INLINE uint32_t table_byte(uint32_t crc, uint8_t byte) { return crc >> 8 ^ tables[0][(crc ^ byte) & 255]; }

static uint32_t crc_of_zeros(size_t size) {
    uint32_t crc = UINT32_MAX;
    for (; size >= 8; size -= 8) crc = table_step(crc, 0);
    while (size--) crc = table_byte(crc, 0);
    return ~crc;
}

static uint64_t sum_by_bytes(const uint8_t *record, size_t count, size_t size, uint32_t zeros) {
    uint64_t sum = 0;
    for (; count--; record += size) {
        uint32_t crc = 0;
        for (size_t at = 0; at < size; at++) crc = table_byte(crc, record[at]);
        sum += crc ^ zeros;
    }
    return sum;
}

/* For records of 8 bytes or more. Two go side by side, since each step waits for the one before. */
ALWAYS_INLINE uint64_t sum_by_words(const uint8_t *record, size_t count, size_t size, uint32_t zeros,
                                    uint32_t (*step)(uint32_t, uint64_t)) {
    size_t head = (size - 1) % 8 + 1;
    uint64_t sum = 0;
    for (; count >= 2; count -= 2, record += 2 * size) {
        uint32_t one = step(0, load_little(record) << (64 - 8 * head));
        uint32_t two = step(0, load_little(record + size) << (64 - 8 * head));
        for (size_t at = head; at < size; at += 8) {
            one = step(one, load_little(record + at));
            two = step(two, load_little(record + size + at));
        }
        sum += (uint64_t)(one ^ zeros) + (two ^ zeros);
    }
    return sum + sum_by_bytes(record, count, size, zeros);
}

#if defined(__x86_64__)
#include <immintrin.h>

/* x^160, x^96 and x^64 modulo the polynomial, then its inverse and itself, all bit-reversed. */
#define FOLD _mm_set_epi64x(0x0ccaa009e, 0x1751997d0)
#define TO_64_BITS _mm_set_epi64x(0, 0x163cd6124)
#define BARRETT _mm_set_epi64x(0x1db710641, 0x1f7011641)
#define LOW_32 _mm_set_epi32(0, 0, 0, -1)

/* The shuffle that moves a block's first `head` bytes to its end, behind zeros. */
ALWAYS_INLINE __m128i head_padding(size_t head) {
    return _mm_sub_epi8(_mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15), _mm_set1_epi8(16 - head));
}

/* For records of 16 bytes or more: carry-less multiplication folds each block into the next. */
TARGET_AVX2 ALWAYS_INLINE uint64_t sum_by_folding(const uint8_t *record, size_t count, size_t size, uint32_t zeros) {
    size_t head = (size - 1) % 16 + 1;
    const __m128i fold = FOLD, to_64_bits = TO_64_BITS, barrett = BARRETT, low_32 = LOW_32;
    const __m128i pad_head = head_padding(head);
    uint64_t sum = 0;
    for (; count--; record += size) {
        __m128i x = _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)record), pad_head);
        for (size_t at = head; at < size; at += 16)
            x = _mm_clmulepi64_si128(x, fold, 0x00) ^ _mm_clmulepi64_si128(x, fold, 0x11) ^
                _mm_loadu_si128((const __m128i *)(record + at));
        x = _mm_clmulepi64_si128(x, fold, 0x10) ^ _mm_srli_si128(x, 8);
        x = _mm_clmulepi64_si128(x & low_32, to_64_bits, 0x00) ^ _mm_srli_si128(x, 4);
        __m128i quotient = _mm_clmulepi64_si128(x & low_32, barrett, 0x00) & low_32;
        sum += (uint32_t)_mm_extract_epi32(x ^ _mm_clmulepi64_si128(quotient, barrett, 0x10), 1) ^ zeros;
    }
    return sum;
}

TARGET_AVX2 static uint64_t sum_pclmul(const uint8_t *records, size_t count, size_t size, uint32_t zeros) {
    return size == 100 ? sum_by_folding(records, count, 100, zeros) : sum_by_folding(records, count, size, zeros);
}

/* Not every processor with AVX-512 has VPCLMULQDQ. */
#define TARGET_VPCLMUL __attribute__((target("avx512f,avx512bw,avx512vl,avx2,bmi,bmi2,pclmul,vpclmulqdq")))

TARGET_VPCLMUL ALWAYS_INLINE __m512i load_four(const uint8_t *block, size_t stride) {
    __m512i four = _mm512_castsi128_si512(_mm_loadu_si128((const __m128i *)block));
    four = _mm512_mask_broadcast_i32x4(four, 0x00F0, _mm_loadu_si128((const __m128i *)(block + stride)));
    four = _mm512_mask_broadcast_i32x4(four, 0x0F00, _mm_loadu_si128((const __m128i *)(block + 2 * stride)));
    return _mm512_mask_broadcast_i32x4(four, 0xF000, _mm_loadu_si128((const __m128i *)(block + 3 * stride)));
}

/* The same folding with a record in each of four lanes. Two vectors go side by side, to hide the multiplier's delay. */
TARGET_VPCLMUL ALWAYS_INLINE uint64_t sum_by_lanes(const uint8_t *record, size_t count, size_t size, uint32_t zeros) {
    enum { VECTORS = 2 };
    size_t head = (size - 1) % 16 + 1;
    const __m512i fold = _mm512_broadcast_i32x4(FOLD), to_64_bits = _mm512_broadcast_i32x4(TO_64_BITS);
    const __m512i barrett = _mm512_broadcast_i32x4(BARRETT), low_32 = _mm512_broadcast_i32x4(LOW_32);
    const __m512i pad_head = _mm512_broadcast_i32x4(head_padding(head));
    __m512i sums = _mm512_setzero_si512();
    for (; count >= 4 * VECTORS; count -= 4 * VECTORS, record += 4 * VECTORS * size) {
        __m512i x[VECTORS];
        for (int v = 0; v < VECTORS; v++) x[v] = _mm512_shuffle_epi8(load_four(record + 4 * v * size, size), pad_head);
        for (size_t at = head; at < size; at += 16)
            for (int v = 0; v < VECTORS; v++)
                x[v] = _mm512_clmulepi64_epi128(x[v], fold, 0x00) ^ _mm512_clmulepi64_epi128(x[v], fold, 0x11) ^
                       load_four(record + 4 * v * size + at, size);
        for (int v = 0; v < VECTORS; v++) {
            __m512i y = _mm512_clmulepi64_epi128(x[v], fold, 0x10) ^ _mm512_bsrli_epi128(x[v], 8);
            y = _mm512_clmulepi64_epi128(y & low_32, to_64_bits, 0x00) ^ _mm512_bsrli_epi128(y, 4);
            __m512i quotient = _mm512_clmulepi64_epi128(y & low_32, barrett, 0x00) & low_32;
            y = _mm512_srli_epi64(y ^ _mm512_clmulepi64_epi128(quotient, barrett, 0x10), 32);
            sums = _mm512_mask_add_epi64(sums, 0x55, sums, y ^ _mm512_set1_epi64(zeros));
        }
    }
    return _mm512_reduce_add_epi64(sums) + sum_pclmul(record, count, size, zeros);
}

TARGET_VPCLMUL static uint64_t sum_vpclmul(const uint8_t *records, size_t count, size_t size, uint32_t zeros) {
    return size == 100 ? sum_by_lanes(records, count, 100, zeros) : sum_by_lanes(records, count, size, zeros);
}

#elif defined(__aarch64__)
#ifdef __linux__
#include <sys/auxv.h>
#endif

static int has_crc_instructions(void) {
#if defined(__linux__)
    return (getauxval(AT_HWCAP) & HWCAP_CRC32) != 0;
#elif defined(__ARM_FEATURE_CRC32)
    return 1;
#else
    return 0;
#endif
}

/* In assembly, because GCC and Clang disagree on how one function may enable the intrinsic. */
ALWAYS_INLINE uint32_t instruction_step(uint32_t crc, uint64_t word) {
    __asm__ volatile(".arch_extension crc\n\tcrc32x %w0, %w0, %x1" : "+r"(crc) : "r"(word));
    return crc;
}
#endif

uint64_t sum_crc32(const uint8_t *records, size_t count, size_t size) {
    uint32_t zeros = crc_of_zeros(size);
    if (size < 8) return sum_by_bytes(records, count, size, zeros);
#if defined(__x86_64__)
    if (active_tier == TIER_AVX512 && size >= 16 && __builtin_cpu_supports("vpclmulqdq"))
        return sum_vpclmul(records, count, size, zeros);
    if (active_tier >= TIER_AVX2 && size >= 16) return sum_pclmul(records, count, size, zeros);
#elif defined(__aarch64__)
    if (active_tier == TIER_NEON && has_crc_instructions())
        return sum_by_words(records, count, size, zeros, instruction_step);
#endif
    return sum_by_words(records, count, size, zeros, table_step);
}

void each_crc32(const uint8_t *records, size_t count, size_t size, uint32_t *crcs) {
    for (size_t i = 0; i < count; i++, records += size) {
        uint32_t crc = UINT32_MAX;
        size_t at = 0;
        for (; at + 8 <= size; at += 8) crc = table_step(crc, load_little(records + at));
        for (; at < size; at++) crc = table_byte(crc, records[at]);
        crcs[i] = ~crc;
    }
}

void hash_each(const uint8_t *keys, size_t count, size_t size, uint64_t *hashes) {
    for (size_t i = 0; i < count; i++, keys += size) {
        uint64_t hash = 0;
        for (size_t at = 0; at < size; at += 8) {
            /* SplitMix64's mixing, which is one to one. */
            hash = (hash ^ key_word(keys + at, size - at)) + 0x9E3779B97F4A7C15;
            hash = (hash ^ hash >> 30) * 0xBF58476D1CE4E5B9;
            hash = (hash ^ hash >> 27) * 0x94D049BB133111EB;
            hash ^= hash >> 31;
        }
        hashes[i] = hash;
    }
}

static key_order scan_keys(const uint8_t *keys, size_t count, size_t stride, size_t key_size) {
    key_order order = {0, 0, 0};
    size_t ordered_pairs = 0;
    for (size_t i = 1; i < count; i++, keys += stride) {
        uint64_t before = 0, after = 0;
        if (key_size >= 8) {
            before = __builtin_bswap64(load_little(keys));
            after = __builtin_bswap64(load_little(keys + stride));
        }
        int falls = after < before;
        if (after == before) {
            int sign = memcmp(keys + stride, keys, key_size);
            order.duplicates += sign == 0;
            falls = sign < 0;
        }
        /* No branch on `falls`, which is a coin toss in unsorted data. */
        order.unordered += falls;
        ordered_pairs += !order.unordered;
    }
    order.first_unordered = order.unordered ? ordered_pairs + 1 : 0;
    return order;
}

key_order scan_order(const record_layout *layout, const uint8_t *records, size_t count) {
    if (!layout->terms) return scan_keys(records + layout->key_offset, count, layout->record_size, layout->key_size);
    uint8_t keys[2 * MAX_TYPED_KEY_SIZE];
    size_t stride = 8 * key_words(layout->key_size), block = sizeof keys / stride;
    key_order order = {0, 0, 0};
    /* Each block begins with the last record of the one before. */
    for (size_t first = 0; first + 1 < count; first += block - 1) {
        size_t here = count - first < block ? count - first : block;
        normalise_keys(layout, records + first * layout->record_size, here, keys);
        key_order found = scan_keys(keys, here, stride, stride);
        if (found.unordered && !order.unordered) order.first_unordered = first + found.first_unordered;
        order.duplicates += found.duplicates, order.unordered += found.unordered;
    }
    return order;
}

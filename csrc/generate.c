#include "generate.h"

#include <string.h>

typedef unsigned __int128 u128;
#define U128(high, low) ((u128)(high) << 64 | (low))

#define MULTIPLIER U128(0x2360ed051fc65da4, 0x4385df649fccf645)
#define INCREMENT U128(0x4a696d4772617952, 0x4950202020202001)

enum { KEY = 10, FIELDS = 10 };
/* Records made in one go. Their numbers differ only in the last byte, so the other digits are written once. */
enum { BATCH = 256 };

static const char HEX[] = "0123456789ABCDEF";
static const uint8_t FIELD_MASKS[GENERATED_SIZE + 1] =
    "\0\0\0\0\0\0\0\0\0\0"
    "\xF0\xE8\xE4\xE2\xE1\xD8\xD4\xD2\xD1\xCC\xCA\xC9\xC6\xC5\xC3\xB8\xB4\xB2\xB1\xAC"
    "\xAA\xA9\xA6\xA5\xA3\x9C\x9A\x99\x96\x95\x93\x8E\x8D\x8B\x87\x78\x74\x72\x71\x6C"
    "\x6A\x69\x66\x65\x63\x5C\x5A\x59\x56\x55\x53\x4E\x4D\x4B\x47\x3C\x3A\x39\x36\x35"
    "\x33\x2E\x2D\x2B\x27\x1E\x1D\x1B\x17\x0F\xC8\xC4\xC2\xC1\x98\x94\x92\x91\x8C\xE0"
    "\x17\x0F\x33\x2E\x2D\x2B\x27\x1E\x1D\x1B";

/* A byte's two hex digits, each four times. */
static uint8_t fourfold[256][8];
/* Two printable base-95 digits, the less significant first. */
enum { PAIRS = 95 * 95 };
static uint8_t digit_pairs[PAIRS][2];

__attribute__((constructor)) static void fill_tables(void) {
    for (int pair = 0; pair < PAIRS; pair++) {
        digit_pairs[pair][0] = ' ' + pair % 95;
        digit_pairs[pair][1] = ' ' + pair / 95;
    }
    for (int byte = 0; byte < 256; byte++) {
        memset(fourfold[byte], HEX[byte >> 4], 4);
        memset(fourfold[byte] + 4, HEX[byte & 15], 4);
    }
}

/* x[n], by squaring the step x -> ax + c. */
static u128 random_at(u128 n) {
    u128 x = INCREMENT, a = MULTIPLIER, c = INCREMENT;
    for (; n; n >>= 1, c += a * c, a *= a)
        if (n & 1) x = a * x + c;
    return x;
}

static inline uint64_t big_endian(uint64_t word) {
    return __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap64(word) : word;
}

static inline void put_binary_key(uint8_t *key, u128 x) {
    uint64_t high = big_endian(x >> 64), low = big_endian(x);
    memcpy(key, &high, 8);
    memcpy(key + 8, &low, 2);
}

static inline void put_four_digits(uint8_t *to, uint32_t value) {
    memcpy(to, digit_pairs[value % PAIRS], 2);
    memcpy(to + 2, digit_pairs[value / PAIRS], 2);
}

static inline void put_ascii_key(uint8_t *key, u128 x) {
    uint64_t high = x >> 64;
    put_four_digits(key, high % (PAIRS * PAIRS));
    put_four_digits(key + 4, high / (PAIRS * PAIRS) % (PAIRS * PAIRS));
    memcpy(key + 8, digit_pairs[(uint64_t)x % PAIRS], 2);
}

/* The last 12 hex digits of x, each four times. */
static inline void put_filler(uint8_t *to, uint64_t x) {
    for (int i = 0; i < 6; i++) memcpy(to + 8 * i, fourfold[x >> (40 - 8 * i) & 255], 8);
}

/* Bytes 10 to 47 of a Hadoop record, or to 45 of an ASCII one, around the record's number. */
enum { LABEL = 38, LAST_DIGITS = KEY + 2 + 30 };

static void make_label(uint8_t *label, const char *before, u128 number, const char *after) {
    memcpy(label, before, 2);
    for (int i = 0; i < 32; i++) label[2 + i] = HEX[number >> (124 - 4 * i) & 15];
    memcpy(label + 34, after, 4);
}

static inline void put_label(uint8_t *record, const uint8_t *label, uint8_t last_byte) {
    memcpy(record + KEY, label, LABEL);
    memcpy(record + LAST_DIGITS, fourfold[last_byte] + 3, 2);
}

static void hadoop_batch(uint8_t *record, const u128 *x, u128 first, size_t count) {
    uint8_t label[LABEL];
    make_label(label, "\x00\x11", first, "\x88\x99\xAA\xBB");
    for (size_t i = 0; i < count; i++, record += GENERATED_SIZE) {
        put_binary_key(record, x[i]);
        put_label(record, label, first + i);
        put_filler(record + 48, x[i]);
        memcpy(record + 96, "\xCC\xDD\xEE\xFF", 4);
    }
}

static void ascii_batch(uint8_t *record, const u128 *x, u128 first, size_t count) {
    uint8_t label[LABEL];
    make_label(label, "  ", first, "    ");
    for (size_t i = 0; i < count; i++, record += GENERATED_SIZE) {
        put_ascii_key(record, x[i]);
        put_label(record, label, first + i);
        memset(record + 46, HEX[(uint64_t)x[i] >> 48 & 15], 4);
        put_filler(record + 50, x[i]);
        memcpy(record + 98, "\r\n", 2);
    }
}

/* With the keys laid end to end, each record is a masked window onto them. */
static void gensort_batch(uint8_t *restrict record, const u128 *x, size_t count) {
    uint8_t keys[(BATCH + FIELDS) * KEY];
    for (size_t i = 0; i < count + FIELDS - 1; i++) put_binary_key(keys + i * KEY, x[i]);
    for (size_t i = 0; i < count; i++, record += GENERATED_SIZE)
        for (int at = 0; at < GENERATED_SIZE; at++) record[at] = keys[i * KEY + at] ^ FIELD_MASKS[at];
}

static int bit_length(u128 n) {
    return n >> 64 ? 128 - __builtin_clzll(n >> 64) : n ? 64 - __builtin_clzll(n) : 0;
}

/* Overwrite the start of each key with that of the record numbered by the bit length of its own number. */
static void skew_batch(uint8_t *record, const u128 *x, u128 first, size_t count, int ascii) {
    uint8_t model[KEY];
    for (size_t i = 0; i < count; i++, record += GENERATED_SIZE) {
        if (i == 0 || first < BATCH) (ascii ? put_ascii_key : put_binary_key)(model, random_at(bit_length(first + i)));
        unsigned bits = ascii ? 8 * (unsigned)(x[i] >> 32 & 7) : (unsigned)(x[i] >> 32 & 63);
        uint64_t mask = big_endian(bits > 48 ? 0 : ~(UINT64_MAX >> bits)), own, common;
        memcpy(&own, record, 8);
        memcpy(&common, model, 8);
        own ^= (own ^ common) & mask;
        memcpy(record, &own, 8);
    }
}

void generate_records(int format, int skew, uint64_t first_high, uint64_t first_low, size_t count, uint8_t *out) {
    u128 first = U128(first_high, first_low), x[BATCH + FIELDS];
    x[0] = random_at(first);
    while (count) {
        size_t batch = BATCH - (size_t)(first % BATCH);
        if (batch > count) batch = count;
        u128 next = x[0];
        for (size_t i = 1; i < batch + FIELDS; i++) x[i] = next = MULTIPLIER * next + INCREMENT;
        if (format == FORMAT_HADOOP) hadoop_batch(out, x, first, batch);
        else if (format == FORMAT_ASCII) ascii_batch(out, x, first, batch);
        else gensort_batch(out, x, batch);
        if (skew) skew_batch(out, x, first, batch, format == FORMAT_ASCII);
        x[0] = x[batch];
        first += batch;
        count -= batch;
        out += batch * GENERATED_SIZE;
    }
}

#include "xor.h"

#include "cpu.h"

/* Defines a function that XORs bytes [from, to) of count >= 1 pieces in vectors of WIDTH bytes. It keeps
   four of them in registers while it walks the pieces, so each output byte is written once. */
#define DEFINE_XOR_SPAN(NAME, WIDTH, TARGET)                                                          \
    TARGET static void NAME(uint8_t *restrict out, size_t from, size_t to, const xor_piece *pieces,   \
                            size_t count) {                                                           \
        typedef uint8_t vector __attribute__((vector_size(WIDTH), aligned(1), may_alias));            \
        size_t at = from;                                                                             \
        for (; at + 4 * WIDTH <= to; at += 4 * WIDTH) {                                               \
            const vector *in = (const vector *)(pieces[0].bytes + at);                                \
            vector a = in[0], b = in[1], c = in[2], d = in[3];                                        \
            for (size_t i = 1; i < count; i++) {                                                      \
                in = (const vector *)(pieces[i].bytes + at);                                          \
                a ^= in[0], b ^= in[1], c ^= in[2], d ^= in[3];                                       \
            }                                                                                         \
            vector *sum = (vector *)(out + at);                                                       \
            sum[0] = a, sum[1] = b, sum[2] = c, sum[3] = d;                                           \
        }                                                                                             \
        for (; at < to && to - from >= WIDTH; at += WIDTH) {                                          \
            if (at + WIDTH > to) at = to - WIDTH; /* the last vector overlaps the one before */       \
            vector a = *(const vector *)(pieces[0].bytes + at);                                       \
            for (size_t i = 1; i < count; i++) a ^= *(const vector *)(pieces[i].bytes + at);          \
            *(vector *)(out + at) = a;                                                                \
        }                                                                                             \
        for (; at < to; at++) {                                                                       \
            uint8_t a = 0;                                                                            \
            for (size_t i = 0; i < count; i++) a ^= pieces[i].bytes[at];                              \
            out[at] = a;                                                                              \
        }                                                                                             \
    }

/* Sixteen bytes become SSE2 on x86-64 and NEON on ARM, which every such processor has. */
DEFINE_XOR_SPAN(xor_span_portable, 16, )
#if defined(__x86_64__)
DEFINE_XOR_SPAN(xor_span_avx2, 32, TARGET_AVX2)
DEFINE_XOR_SPAN(xor_span_avx512, 64, TARGET_AVX512)
#endif

static void xor_span(uint8_t *out, size_t from, size_t to, const xor_piece *pieces, size_t count) {
    if (count == 1) memcpy(out + from, pieces[0].bytes + from, to - from);
#if defined(__x86_64__)
    else if (active_tier == TIER_AVX512) xor_span_avx512(out, from, to, pieces, count);
    else if (active_tier == TIER_AVX2) xor_span_avx2(out, from, to, pieces, count);
#endif
    else xor_span_portable(out, from, to, pieces, count);
}

void xor_pieces(uint8_t *out, size_t size, xor_piece *pieces, size_t count) {
    for (size_t done = 0; done < size;) {
        /* Drop the pieces that have ended; the next span runs until another does. */
        size_t live = 0, end = size;
        for (size_t i = 0; i < count; i++) {
            if (pieces[i].size <= done) continue;
            if (pieces[i].size < end) end = pieces[i].size;
            pieces[live++] = pieces[i];
        }
        count = live;
        if (count) xor_span(out, done, end, pieces, count);
        else memset(out + done, 0, end - done);
        done = end;
    }
}

/* Multi-way XOR over pieces of unequal length. */
#ifndef FASTCDC_XOR_H
#define FASTCDC_XOR_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    const uint8_t *bytes;
    size_t size;
} xor_piece;

/* out[0..size) = the XOR of the pieces, each cut or zero-padded to `size`. Overwrites `pieces`. */
void xor_pieces(uint8_t *out, size_t size, xor_piece *pieces, size_t count);

#endif

/* A checksum of bytes at known positions that can be added up piece by piece, in any order, cut anywhere.
   Placements store it, so it must never change. docs/data.md defines it. */
#ifndef FASTCDC_FINGERPRINT_H
#define FASTCDC_FINGERPRINT_H

#include <stddef.h>
#include <stdint.h>

/* `position` is that of the first byte in the whole data. */
uint64_t fingerprint(const uint8_t *bytes, size_t size, uint64_t position);

#endif

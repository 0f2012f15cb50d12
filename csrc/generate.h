/* The 100-byte records of Hadoop's TeraGen and of gensort. */
#ifndef FASTCDC_GENERATE_H
#define FASTCDC_GENERATE_H

#include <stddef.h>
#include <stdint.h>

enum { GENERATED_SIZE = 100 };
typedef enum { FORMAT_HADOOP, FORMAT_GENSORT, FORMAT_ASCII } record_format;

/* Write `count` records to `out`. The first has the 128-bit number (first_high, first_low). */
void generate_records(int format, int skew, uint64_t first_high, uint64_t first_low, size_t count, uint8_t *out);

#endif

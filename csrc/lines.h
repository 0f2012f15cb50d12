/* Checking that records are text lines of one width. */
#ifndef FASTCDC_LINES_H
#define FASTCDC_LINES_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The first record that doesn't hold `ending` as its last byte and nowhere else, or `count`. */
static inline size_t first_ragged_line(const uint8_t *records, size_t count, size_t width, uint8_t ending) {
    for (size_t i = 0; i < count; i++, records += width)
        if (memchr(records, ending, width) != records + width - 1) return i;
    return count;
}

#endif

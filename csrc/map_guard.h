/* Surviving a mapped file that shrinks or can't be read. The system would end the process with SIGBUS. */
#ifndef FASTCDC_MAP_GUARD_H
#define FASTCDC_MAP_GUARD_H

#include <stddef.h>

/* From the first page that faults on, the mapping reads as zeros. Returns the guard's number, or -1 if none is free.
 * No two threads may add or remove guards at once. */
int map_guard_add(const void *start, size_t size);
int map_guard_tripped(int guard);
/* With `seal`, the pages of zeros become unreadable again, so that nobody takes them for data. */
void map_guard_remove(int guard, int seal);

#endif

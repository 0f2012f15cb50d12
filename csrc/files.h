/* File system calls that Python lacks, or that would cost a Python call for each small read. */
#ifndef FASTCDC_FILES_H
#define FASTCDC_FILES_H

#include <stddef.h>
#include <stdint.h>

/* Read extent i to out + places[i]. Returns the bytes read, fewer if the file ends, or -errno. */
int64_t files_read(int fd, const int64_t *offsets, const int64_t *sizes, const int64_t *places, size_t count,
                   uint8_t *out);
/* The same for many small, distant extents: the disk gets all that aren't cached to seek for at once. */
int64_t files_read_samples(int fd, const int64_t *offsets, const int64_t *sizes, const int64_t *places, size_t count,
                           uint8_t *out);

/* These return 0 or an errno, ENOSYS where the system has no such call. */
int files_allocate(int fd, int64_t offset, int64_t size);
int files_start_writeback(int fd, int64_t offset, int64_t size);
int files_exchange(const char *first, const char *second);
/* Have a network file system ask its server about `path`, whatever it has cached. */
int files_revalidate(const char *path);

#endif

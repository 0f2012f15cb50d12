#define _GNU_SOURCE
#include "files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/syscall.h>
#endif

/* macOS refuses a read of 2 GiB. */
#define LONGEST_READ (1 << 30)
/* Samples announced to the disk at once: enough to fill its queue, few enough to stay cached. */
#define SAMPLE_BATCH 1024

static int64_t read_fully(int fd, uint8_t *out, int64_t size, int64_t offset) {
    int64_t done = 0;
    while (done < size) {
        ssize_t got = pread(fd, out + done, size - done < LONGEST_READ ? size - done : LONGEST_READ, offset + done);
        if (got == 0) break;
        if (got > 0) done += got;
        else if (errno != EINTR) return -errno;
    }
    return done;
}

#ifdef O_DIRECT
/* Direct I/O reads only whole pages into whole pages. The first page and the last few go to `spare`, and the rest
   straight into `out`. They land in the right place if `out` lies within its page as `offset` does; else they move. */
static int64_t read_through_pages(int fd, uint8_t *out, int64_t size, int64_t offset, uint8_t *spare, int64_t page) {
    int64_t skip = offset % page, head = page - skip < size ? page - skip : size;
    int64_t lead = (int64_t)(-(uintptr_t)out % (uintptr_t)page);
    lead += !lead && !skip ? page : 0;
    int64_t room = size - (lead > head ? lead : head), middle = room > 0 ? room / page * page : 0;
    int64_t tail = size - head - middle;
    struct iovec pieces[3] = {{spare, page}};
    int count = 1;
    if (middle) pieces[count++] = (struct iovec){out + lead, middle};
    if (tail) pieces[count++] = (struct iovec){spare + page, (tail + page - 1) / page * page};
    ssize_t got;
    while ((got = preadv(fd, pieces, count, offset - skip)) < 0)
        if (errno != EINTR) return -errno;
    if (middle && lead != head) memmove(out + head, out + lead, middle);
    memcpy(out, spare + skip, head);
    memcpy(out + head + middle, spare + page, tail);
    return got - skip < 0 ? 0 : got - skip < size ? got - skip : size;
}

static int64_t read_direct(int fd, uint8_t *out, int64_t size, int64_t offset, int flags) {
    int64_t page = sysconf(_SC_PAGESIZE), done = 0, got = 0;
    if (((uintptr_t)out | size | offset) % page == 0) {
        done = got = read_fully(fd, out, size, offset);
    } else {
        uint8_t *spare = aligned_alloc(page, 3 * page);
        if (!spare) return -ENOMEM;
        for (; done < size; done += got) {
            int64_t step = size - done < LONGEST_READ ? size - done : LONGEST_READ;
            if ((got = read_through_pages(fd, out + done, step, offset + done, spare, page)) <= 0) break;
        }
        free(spare);
    }
    /* Some file systems accept O_DIRECT and then refuse the read. */
    if (got == -EINVAL && !fcntl(fd, F_SETFL, flags & ~O_DIRECT)) return read_fully(fd, out, size, offset);
    return got < 0 ? got : done;
}
#endif

static int64_t read_extent(int fd, uint8_t *out, int64_t size, int64_t offset, int flags) {
#ifdef O_DIRECT
    if (flags > 0 && flags & O_DIRECT) return read_direct(fd, out, size, offset, flags);
#endif
    return read_fully(fd, out, size, offset);
}

int64_t files_read(int fd, const int64_t *offsets, const int64_t *sizes, const int64_t *places, size_t count,
                   uint8_t *out) {
    int64_t total = 0;
    int flags = fcntl(fd, F_GETFL);
    for (size_t first = 0, next; first < count; first = next) {
        int64_t size = sizes[first];
        for (next = first + 1; next < count; size += sizes[next++])
            if (offsets[next] != offsets[first] + size || places[next] != places[first] + size) break;
        int64_t got = read_extent(fd, out + places[first], size, offsets[first], flags);
        if (got < 0) return got;
        total += got;
        if (got < size) break;
    }
    return total;
}

int64_t files_read_samples(int fd, const int64_t *offsets, const int64_t *sizes, const int64_t *places, size_t count,
                           uint8_t *out) {
    int64_t total = 0;
    size_t next = 0;
#ifdef RWF_NOWAIT
    /* Many file systems, tmpfs among them, can't read without waiting; they get plain reads. */
    for (int can_ask = 1; can_ask && next < count;) {
        size_t missed[SAMPLE_BATCH], misses = 0;
        for (; can_ask && next < count && misses < SAMPLE_BATCH; next++) {
            struct iovec into = {out + places[next], sizes[next]};
            ssize_t got = preadv2(fd, &into, 1, offsets[next], RWF_NOWAIT);
            if (got == sizes[next]) {
                total += got;
                continue;
            }
            can_ask = got >= 0 || errno == EAGAIN;
            posix_fadvise(fd, offsets[next], sizes[next], POSIX_FADV_WILLNEED);
            missed[misses++] = next;
        }
        for (size_t i = 0; i < misses; i++) {
            int64_t got = read_fully(fd, out + places[missed[i]], sizes[missed[i]], offsets[missed[i]]);
            if (got < 0) return got;
            total += got;
        }
    }
#endif
    int64_t rest = files_read(fd, offsets + next, sizes + next, places + next, count - next, out);
    return rest < 0 ? rest : total + rest;
}

#ifdef __linux__

/* Not posix_fallocate, which falls back to writing zeros over what other threads have written. */
int files_allocate(int fd, int64_t offset, int64_t size) { return fallocate(fd, 0, offset, size) ? errno : 0; }

int files_start_writeback(int fd, int64_t offset, int64_t size) {
    return sync_file_range(fd, offset, size, SYNC_FILE_RANGE_WRITE) ? errno : 0;
}

int files_exchange(const char *first, const char *second) {
    const unsigned exchange = 2; /* RENAME_EXCHANGE, which older C libraries don't define */
    return syscall(SYS_renameat2, AT_FDCWD, first, AT_FDCWD, second, exchange) ? errno : 0;
}

int files_revalidate(const char *path) {
#ifdef SYS_statx
    /* AT_STATX_FORCE_SYNC, STATX_BASIC_STATS and room for a struct statx, which older C libraries don't define */
    const int force_sync = 0x2000, basic_stats = 0x7ff;
    uint64_t status[32];
    return syscall(SYS_statx, AT_FDCWD, path, force_sync, basic_stats, status) ? errno : 0;
#else
    return ENOSYS;
#endif
}

#else

int files_allocate(int fd, int64_t offset, int64_t size) { return ENOSYS; }
int files_start_writeback(int fd, int64_t offset, int64_t size) { return ENOSYS; }
int files_exchange(const char *first, const char *second) { return ENOSYS; }
int files_revalidate(const char *path) { return ENOSYS; }

#endif

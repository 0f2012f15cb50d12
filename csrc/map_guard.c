#define _GNU_SOURCE
#include "map_guard.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

#define MOST_GUARDS 1024

/* A guard is free while its `end` is 0. `zeros` is where the pages of zeros begin, or `end` if there are none. */
static struct {
    atomic_uintptr_t start, end, zeros;
} guards[MOST_GUARDS];
static int guards_in_use;
static uintptr_t page_size;
static struct sigaction earlier_action;

/* Several guards may watch one mapping, and all must learn of the fault. Returns the mapping's end, or 0. */
static uintptr_t trip_guards(uintptr_t page) {
    uintptr_t mapping_end = 0;
    for (int i = 0; i < MOST_GUARDS; i++) {
        uintptr_t end = guards[i].end, zeros = guards[i].zeros;
        if (page >= end || page < guards[i].start) continue;
        while (page < zeros && !atomic_compare_exchange_weak(&guards[i].zeros, &zeros, page)) continue;
        mapping_end = end;
    }
    return mapping_end;
}

static void on_bus_error(int number, siginfo_t *info, void *context) {
    int saved_errno = errno, is_fault = info->si_code > 0;
    uintptr_t page = (uintptr_t)info->si_addr & ~(page_size - 1), end = is_fault ? trip_guards(page) : 0;
    int flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS;
    if (!end || mmap((void *)page, end - page, PROT_READ, flags, -1, 0) == MAP_FAILED) {
        /* Not ours. A fault comes again by itself, and then finds the earlier action. */
        sigaction(SIGBUS, &earlier_action, NULL);
        if (!is_fault) raise(number);
    }
    errno = saved_errno;
}

static int is_installed(void) {
    struct sigaction current;
    return !sigaction(SIGBUS, NULL, &current) && current.sa_sigaction == on_bus_error;
}

int map_guard_add(const void *start, size_t size) {
    int guard = 0;
    while (guard < MOST_GUARDS && guards[guard].end) guard++;
    if (guard == MOST_GUARDS) return -1;
    if (!is_installed()) {
        struct sigaction action = {.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO};
        page_size = sysconf(_SC_PAGESIZE);
        sigemptyset(&action.sa_mask);
        sigaction(SIGBUS, &action, &earlier_action);
    }
    guards_in_use++;
    guards[guard].start = (uintptr_t)start;
    guards[guard].zeros = (uintptr_t)start + size;
    guards[guard].end = (uintptr_t)start + size;
    return guard;
}

int map_guard_tripped(int guard) { return guards[guard].zeros < guards[guard].end; }

void map_guard_remove(int guard, int seal) {
    uintptr_t zeros = guards[guard].zeros, end = atomic_exchange(&guards[guard].end, 0);
    if (seal && zeros < end) mprotect((void *)zeros, end - zeros, PROT_NONE);
    if (!--guards_in_use && is_installed()) sigaction(SIGBUS, &earlier_action, NULL);
}

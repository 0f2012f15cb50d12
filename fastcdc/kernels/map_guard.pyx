# distutils: sources = csrc/map_guard.c
"""Reading a mapped file that may shrink, without SIGBUS."""

from libc.stdint cimport uint8_t


cdef extern from "map_guard.h":
    int map_guard_add(const void *, size_t)
    int map_guard_tripped(int)
    void map_guard_remove(int, int)


cdef class MapGuard:
    """Watches an `mmap.mmap`. Pages that the file no longer has read as zeros, and `tripped` says so."""

    cdef const uint8_t[::1] mapping
    cdef int guard

    def __cinit__(self, mapping):
        self.guard = -1
        self.mapping = mapping
        self.guard = map_guard_add(&self.mapping[0], self.mapping.shape[0])
        if self.guard < 0:
            raise MemoryError("too many files are mapped at once")

    @property
    def tripped(self):
        return self.guard >= 0 and map_guard_tripped(self.guard) != 0

    def close(self, bint seal):
        """With `seal`, the zeros become unreadable again: for a mapping that its owner will go on using."""
        if self.guard >= 0:
            map_guard_remove(self.guard, seal)
            self.guard, self.mapping = -1, None

    def __dealloc__(self):
        if self.guard >= 0:
            map_guard_remove(self.guard, False)

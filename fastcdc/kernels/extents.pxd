from libc.stdint cimport int64_t


cdef inline bint fits(int64_t offset, int64_t size, int64_t room) noexcept nogil:
    """Whether an extent lies inside a buffer, with no sum that could overflow."""
    return 0 <= offset <= room and 0 <= size <= room - offset

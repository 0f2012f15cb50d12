# distutils: sources = csrc/files.c csrc/huge_window.c
"""Calls that make output faster or safer where the file system has them."""

import errno
import os

from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdint cimport int64_t, uint8_t


cdef extern from "files.h" nogil:
    int files_allocate(int fd, int64_t offset, int64_t size)
    int files_start_writeback(int fd, int64_t offset, int64_t size)
    int files_exchange(const char *first, const char *second)

cdef extern from "huge_window.h" nogil:
    const int HUGE_PAGE_SIZE
    uint8_t *huge_window_reserve(int64_t size)
    int huge_window_map(uint8_t *window, int fd, int64_t offset, int64_t size)
    void huge_window_close(uint8_t *window, int64_t size)


#: How file systems say that they lack a call. 524 is the kernel's own ENOTSUPP, which Cray DVS and NFS let out.
UNSUPPORTED = frozenset({errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY, 524})


cdef bint _done(int error) except -1:
    if error and error not in UNSUPPORTED and error not in (errno.EINTR, errno.EPERM):
        raise OSError(error, os.strerror(error))
    return not error


def allocate(int fd, int64_t offset, int64_t size):
    """Reserve space in a file. False where that can't be done."""
    cdef int error
    with nogil:
        error = files_allocate(fd, offset, size)
    return _done(error)


def start_writeback(int fd, int64_t offset, int64_t size):
    """Start writing a range to the disk, without waiting for it. False where that can't be done."""
    cdef int error
    with nogil:
        error = files_start_writeback(fd, offset, size)
    return _done(error)


def exchange(first, second):
    """Swap two names in one step. False where that can't be done."""
    return _done(files_exchange(os.fsencode(first), os.fsencode(second)))


cdef class HugeWindow:
    """A buffer over whole huge pages of tmpfs files, mapped while anything refers to it. Raises OSError elsewhere."""

    cdef uint8_t *start
    cdef int64_t size

    def __cinit__(self, *extents):
        """Each extent is a descriptor, an offset and a size. They lie end to end."""
        cdef int fd, error
        cdef int64_t offset, size, at = 0
        for _, offset, size in extents:
            if offset < 0 or size <= 0 or (offset | size) % HUGE_PAGE_SIZE or (offset | size | self.size) >> 62:
                raise ValueError("a window must be whole huge pages")
            self.size += size
        self.start = huge_window_reserve(self.size)
        if not self.start:
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))
        for fd, offset, size in extents:
            with nogil:
                error = huge_window_map(self.start + at, fd, offset, size)
            if error:
                raise OSError(error, os.strerror(error))
            at += size

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.size, False, flags)

    def __dealloc__(self):
        if self.start:
            huge_window_close(self.start, self.size)

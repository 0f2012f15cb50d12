# distutils: sources = csrc/files.c
"""Calls that make output faster or safer where the file system has them."""

import errno
import os

from libc.stdint cimport int64_t


cdef extern from "files.h" nogil:
    int files_allocate(int fd, int64_t offset, int64_t size)
    int files_start_writeback(int fd, int64_t offset, int64_t size)
    int files_exchange(const char *first, const char *second)


cdef bint _done(int error) except -1:
    if error and error not in (errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.EINTR, errno.EPERM):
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

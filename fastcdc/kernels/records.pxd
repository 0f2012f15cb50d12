from libc.stdint cimport uint32_t


cdef extern from "records.h":
    ctypedef uint32_t record_tag

    ctypedef struct record_layout:
        size_t record_size, key_size, key_offset


cdef inline record_layout to_c(layout) except *:
    """A Layout has checked its own numbers."""
    return record_layout(layout.record_size, layout.key_size, layout.key_offset)

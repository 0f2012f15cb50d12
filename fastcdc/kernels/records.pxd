from libc.stdint cimport int64_t, uint8_t, uint32_t, uintptr_t


cdef extern from "keys.h":
    ctypedef uint32_t record_tag

    ctypedef struct key_term:
        pass

    ctypedef struct record_layout:
        size_t record_size, key_size, key_offset
        const key_term *terms
        const int64_t *first_terms
        const uint8_t *rows
        size_t row_count
        Py_ssize_t row_stride


cdef inline record_layout to_c(layout) except *:
    """A Layout has checked its own numbers. It must outlive the result, which points to its terms."""
    cdef record_layout result
    cdef const int64_t[::1] terms, first_terms
    result.record_size, result.key_size, result.key_offset = layout.record_size, layout.key_size, layout.key_offset
    result.terms, result.first_terms, result.rows, result.row_count, result.row_stride = NULL, NULL, NULL, 0, 0
    if hasattr(layout, "terms"):
        terms, first_terms = layout.terms
        result.terms, result.first_terms = <const key_term *>&terms[0], &first_terms[0]
    if hasattr(layout, "rows"):
        result.rows = <const uint8_t *><uintptr_t>layout.rows.ctypes.data
        result.row_count, result.row_stride = len(layout.rows), layout.rows.strides[0]
    return result

from libc.stdint cimport int32_t, uint32_t


cdef extern from "keys.h":
    ctypedef uint32_t record_tag

    ctypedef struct key_term:
        pass

    ctypedef struct record_layout:
        size_t record_size, key_size, key_offset
        const key_term *terms
        const int32_t *first_terms


cdef inline record_layout to_c(layout) except *:
    """A Layout has checked its own numbers. It must outlive the result, which points to its terms."""
    cdef record_layout result
    cdef const int32_t[::1] terms, first_terms
    result.record_size, result.key_size, result.key_offset = layout.record_size, layout.key_size, layout.key_offset
    result.terms, result.first_terms = NULL, NULL
    if hasattr(layout, "terms"):
        terms, first_terms = layout.terms
        result.terms, result.first_terms = <const key_term *>&terms[0], &first_terms[0]
    return result

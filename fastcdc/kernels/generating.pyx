# distutils: sources = csrc/generate.c
"""TeraGen's and gensort's records."""

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t


cdef extern from "generate.h" nogil:
    enum:
        GENERATED_SIZE, FORMAT_HADOOP, FORMAT_GENSORT, FORMAT_ASCII
    void generate_records(int format, int skew, uint64_t first_high, uint64_t first_low, size_t count, uint8_t *out)

RECORD_SIZE = GENERATED_SIZE
FORMATS = {"hadoop": FORMAT_HADOOP, "gensort": FORMAT_GENSORT, "ascii": FORMAT_ASCII}


def fill_records(uint8_t[::1] out, first, format="hadoop", bint skew=False):
    """Fill `out` with the records numbered from `first` on."""
    if out.shape[0] % GENERATED_SIZE:
        raise ValueError("the buffer must hold whole records")
    cdef int code = FORMATS[format]
    cdef uint64_t high = first >> 64, low = first & UINT64_MAX
    if out.shape[0]:
        with nogil:
            generate_records(code, skew, high, low, out.shape[0] // GENERATED_SIZE, &out[0])

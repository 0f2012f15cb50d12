"""Random matrices of which any block can be made on its own."""

from libc.stdint cimport int32_t, uint64_t


cdef inline double entry(uint64_t key, uint64_t index) noexcept nogil:
    """SplitMix64's output number `index`, cut to 24 bits so that float32 holds it too."""
    cdef uint64_t bits = key + index * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return <int32_t>(bits >> 40) * (1.0 / 8388608.0) - 1.0


def fill_block(double[:, ::1] out, uint64_t key, uint64_t first, uint64_t row_length):
    """Fill `out` from [-1, 1). Its corner is entry `first` of a matrix whose rows are `row_length` long."""
    cdef Py_ssize_t row, column
    with nogil:
        for row in range(out.shape[0]):
            for column in range(out.shape[1]):
                out[row, column] = entry(key, first + row * row_length + column)

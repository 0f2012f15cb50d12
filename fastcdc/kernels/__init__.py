"""Cython wrappers of the C inner loops: they check buffers and lengths, then release the GIL."""

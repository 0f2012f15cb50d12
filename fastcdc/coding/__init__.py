"""Designs, schemes and loads: pure data, with no I/O and no MPI."""

"""Coded packets sent once, as IP multicast, with MPI for control and repair."""

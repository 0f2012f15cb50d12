"""Messages between ranks: one small interface, with MPI and single-process back ends."""

"""The ranks of a job: MPI, launchers, and failing together."""

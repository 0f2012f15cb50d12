"""Run under mpiexec: sorts every input with every scheme that fits, in one start of the ranks."""

import sys
from pathlib import Path

import fastcdc
from fastcdc.coding.schemes import SCHEMES


def schemes_that_fit(ranks):
    """Every design; of the subsets, the least and the most replication and one between."""
    for name, kind in SCHEMES.items():
        for replication in kind.replications(ranks):
            if name != "subsets" or replication in (min(2, ranks - 1) or 1, 3, ranks - 1):
                yield name, replication


if __name__ == "__main__":
    from mpi4py import MPI

    inputs, outputs = map(Path, sys.argv[1:])
    for name, replication in schemes_that_fit(MPI.COMM_WORLD.size):
        for source in sorted(inputs.iterdir()):
            output = outputs / f"{source.name}.{name}.{replication}"
            fastcdc.sort_dataset(source, output, scheme=name, replication=replication, sync=False, comm=MPI.COMM_WORLD)

"""Run under mpiexec: sorts every input with every scheme that fits, in one start of the ranks."""

import sys
from pathlib import Path

import fastcdc
from fastcdc.coding.schemes import SCHEMES


def schemes_that_fit(ranks):
    """Every resolvable design; of the subsets and of FLCD, the least and the most replication and one between."""
    for name, kind in SCHEMES.items():
        fits = kind.replications(ranks)
        if name == "subsets":
            fits = [r for r in fits if r in (min(2, ranks - 1) or 1, 3, ranks - 1)]
        elif name == "flcd":
            unequal = [r for r in fits if ranks % r]
            fits = [r for r in unequal if r in (2, 3, unequal[-1])]
        yield from ((name, replication) for replication in fits)


if __name__ == "__main__":
    from mpi4py import MPI

    inputs, outputs = map(Path, sys.argv[1:])
    for name, replication in schemes_that_fit(MPI.COMM_WORLD.size):
        for source in sorted(inputs.iterdir()):
            output = outputs / f"{source.name}.{name}.{replication}"
            fastcdc.sort_dataset(source, output, scheme=name, replication=replication, sync=False, comm=MPI.COMM_WORLD)

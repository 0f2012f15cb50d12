"""Runs under mpiexec in the guest of nfs_lab.py, each rank in one client's mount. Results are read on the server."""

import os
import traceback
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fastcdc

WORLD = MPI.COMM_WORLD
SERVER = Path("/mnt/server")


def on_server(name):
    path = SERVER / name
    return b"".join(part.read_bytes() for part in (sorted(path.glob("part-*")) if path.is_dir() else [path]))


def in_order(data):
    return b"".join(sorted((data[at : at + 100] for at in range(0, len(data), 100)), key=lambda record: record[:10]))


def generate_on_server(records, name, **options):
    if WORLD.rank == 0:
        fastcdc.generate(records, SERVER / name, comm=MPI.COMM_SELF, overwrite=True, **options)
    WORLD.barrier()
    return on_server(name)


def teragen_sort_validate():
    fastcdc.generate(3000, parts=3)
    fastcdc.sort_dataset(report="report.json")
    assert fastcdc.validate_dataset(input="tera-in")
    assert on_server("tera-out") == in_order(on_server("tera-in"))


def names_that_a_client_has_seen_missing():
    assert not os.path.exists("later/in")
    WORLD.barrier()
    data = generate_on_server(1000, "later/in")
    fastcdc.sort_dataset("later/in", "later/out")
    assert os.path.exists("later/out/_SUCCESS")
    assert on_server("later/out") == in_order(data)


def data_that_another_host_has_replaced():
    for records in (1000, 1500, 700):
        data = generate_on_server(records, "replaced", single_file=True, start=records)
        fastcdc.sort_dataset("replaced", "replaced-out", overwrite=True)
        assert fastcdc.validate_dataset("replaced-out").records == records
        assert on_server("replaced-out") == in_order(data)


def one_file_from_two_clients():
    # Whether a shared page loses bytes depends on who writes last, so it takes several runs to show.
    for records in (20_001, 2001, 2002, 2003, 2004, 50_001):
        data = generate_on_server(records, f"in-{records}")
        fastcdc.generate(records, f"one-{records}", single_file=True)
        assert on_server(f"one-{records}") == data
        fastcdc.sort_dataset(f"in-{records}", f"sorted-{records}", single_file=True, sync=records % 2 == 1)
        assert on_server(f"sorted-{records}") == in_order(data)


def matvec_from_two_clients():
    rng = np.random.default_rng(0)
    matrices, vectors = rng.integers(1, 100, (8, 1000, 10)), rng.integers(1, 100, (8, 10))
    fastcdc.multiply(matrices, vectors, "products.npy")
    assert np.array_equal(np.load(SERVER / "products.npy"), np.einsum("jmn,jn->jm", matrices, vectors))


def a_coded_sort_of_a_placement_that_spills():
    data = generate_on_server(30_000, "plain")
    fastcdc.place_dataset("plain", "placed", coded=True)
    fastcdc.sort_dataset("placed", "placed-out", memory="1M")
    assert fastcdc.validate_dataset("placed-out", input="placed")
    assert on_server("placed-out") == in_order(data)


JOBS = [
    teragen_sort_validate,
    names_that_a_client_has_seen_missing,
    data_that_another_host_has_replaced,
    one_file_from_two_clients,
    matvec_from_two_clients,
    a_coded_sort_of_a_placement_that_spills,
]

if __name__ == "__main__":
    for job in JOBS:
        try:
            job()
            failure = ""
        except Exception:
            failure = traceback.format_exc()
        failure = max(WORLD.allgather(failure))
        if WORLD.rank == 0:
            print(f"{'FAILED' if failure else 'PASSED'} {job.__name__}\n{failure}", flush=True)
    if WORLD.rank == 0:
        print("Hidden files left:", [path.name for path in SERVER.rglob(".*")], flush=True)

"""This rank's share of the machine that it runs on."""

import os
import socket
from collections import defaultdict
from dataclasses import dataclass

from fastcdc._errors import UsageError
from fastcdc._units import whole_number
from fastcdc.net.network import Network

MAX_THREADS = 1024


@dataclass(frozen=True)
class Host:
    #: Ranks under the same kernel, which share its cores and memory.
    ranks: int
    #: Cores for this rank's threads.
    cores: int
    #: Whether all ranks have one host name, so that MPI needs no network.
    alone: bool

    def threads(self, wanted: int | None) -> int:
        if wanted is None:
            return self.cores
        wanted = whole_number("--threads", wanted)
        if not 1 <= wanted <= MAX_THREADS:
            raise UsageError(f"--threads must be 1 to {MAX_THREADS}, not {wanted}")
        return wanted


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _kernel_identity() -> str:
    # Containers on one machine have their own host names but one boot id.
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return file.read()
    except OSError:
        return socket.gethostname()


def survey(net: Network) -> Host:
    """Collective."""
    ranks = net.gather((_kernel_identity(), socket.gethostname(), usable_cores()))
    machines: dict[str, list[frozenset[int]]] = defaultdict(list)
    for kernel, _, cores in ranks:
        machines[kernel].append(cores)
    shares = {kernel: len(frozenset().union(*sets)) // len(sets) for kernel, sets in machines.items()}
    alone = len({name for _, name, _ in ranks}) == 1
    return net.scatter(
        [Host(len(machines[kernel]), max(1, min(len(cores), shares[kernel])), alone) for kernel, _, cores in ranks]
    )

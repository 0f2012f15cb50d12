"""This rank's share of the machine that it runs on."""

import contextlib
import os
import socket
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from fastcdc._errors import UsageError
from fastcdc._units import whole_number
from fastcdc.net.doorbell import Doorbell
from fastcdc.net.limits import own_limit, shared_limits, usable_cores
from fastcdc.net.network import Network

MAX_THREADS = 1024
#: From so many ranks for each core on, they wake each other.
CROWDED = 4


@dataclass(frozen=True)
class Host:
    #: Ranks under the same kernel, which share its cores and memory.
    ranks: int
    #: This rank's default number of threads: its share of the cores, within the system's limits.
    cores: int
    #: Whether all ranks have one host name, so that MPI needs no network.
    alone: bool
    #: How many different host names the job's ranks have.
    hosts: int = 1
    #: The host name of each of the job's ranks.
    names: tuple[str, ...] = ()
    #: Above 1 if the ranks of this machine outnumber their cores.
    ranks_per_core: float = 1.0

    def threads(self, wanted: int | None) -> int:
        if wanted is None:
            return self.cores
        wanted = whole_number("--threads", wanted)
        if not 1 <= wanted <= MAX_THREADS:
            raise UsageError(f"--threads must be 1 to {MAX_THREADS}, not {wanted}")
        return wanted

    def ranks_on_hosts(self) -> str:
        """Such as "6 ranks on 3 hosts". Every job says it, so that ranks crowded on one host are noticed."""
        ranks = len(self.names) or self.ranks
        return f"{ranks:,} rank{'s' * (ranks > 1)} on {self.hosts:,} host{'s' * (self.hosts > 1)}"


class _Place(NamedTuple):
    """Where one rank runs."""

    kernel: str
    name: str
    cores: frozenset[int]
    own_limit: int
    shared_limits: dict[str, int]


def _kernel_identity() -> str:
    # Containers on one machine have their own host names but one boot id.
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return file.read()
    except OSError:
        return socket.gethostname()


def _own_place() -> _Place:
    return _Place(_kernel_identity(), socket.gethostname(), usable_cores(), own_limit(), shared_limits())


def _share_out(places: list[_Place]) -> list[Host]:
    """Each rank's host. The names are one object in all of them, so a message holds them once."""
    names = tuple(place.name for place in places)
    hosts = len(set(names))
    ranks = Counter(place.kernel for place in places)
    sharers = Counter((place.kernel, limit) for place in places for limit in place.shared_limits)
    cores: dict[str, set[int]] = defaultdict(set)
    for place in places:
        cores[place.kernel] |= place.cores

    def host(place: _Place) -> Host:
        ranks_here, cores_here = ranks[place.kernel], len(cores[place.kernel])
        shares = [most // sharers[place.kernel, limit] for limit, most in place.shared_limits.items()]
        threads = max(1, min(place.own_limit, cores_here // ranks_here, *shares))
        return Host(ranks_here, threads, hosts == 1, hosts, names, ranks_here / cores_here)

    return list(map(host, places))


def survey(net: Network) -> Host:
    """Collective."""
    job = os.urandom(8).hex()
    host, job = net.scatter([(host, job) for host in _share_out(net.gather(_own_place()))])
    net.ranks_per_core = host.ranks_per_core
    if host.alone and host.ranks == net.size and host.ranks_per_core >= CROWDED:
        with contextlib.suppress(OSError):
            net.doorbell = Doorbell(job, net.rank)
            net.cleanup.callback(net.doorbell.close)
            net.cleanup.callback(setattr, net, "doorbell", None)
    return host

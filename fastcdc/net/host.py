"""This rank's share of the machine that it runs on."""

import socket
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from fastcdc._errors import UsageError
from fastcdc._units import whole_number
from fastcdc.net.limits import own_limit, shared_limits
from fastcdc.net.limits import usable_cores as usable_cores
from fastcdc.net.network import Network

MAX_THREADS = 1024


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


def _share_out(places: list[_Place]) -> list[tuple[int, int]]:
    """For each rank, the number of ranks on its machine and its number of threads."""
    ranks = Counter(place.kernel for place in places)
    sharers = Counter((place.kernel, limit) for place in places for limit in place.shared_limits)
    cores: dict[str, set[int]] = defaultdict(set)
    for place in places:
        cores[place.kernel] |= place.cores

    def threads(place: _Place) -> int:
        shares = [most // sharers[place.kernel, limit] for limit, most in place.shared_limits.items()]
        return max(1, min(place.own_limit, len(cores[place.kernel]) // ranks[place.kernel], *shares))

    return [(ranks[place.kernel], threads(place)) for place in places]


def lone_host() -> Host:
    """For work that this process does by itself."""
    place = _own_place()
    return Host(*_share_out([place])[0], alone=True, names=(place.name,))


def survey(net: Network) -> Host:
    """Collective."""
    places = net.gather(_own_place())
    # The names are one object in all the items, so a message holds them once.
    names = tuple(place.name for place in places)
    hosts = len(set(names))
    return net.scatter([Host(ranks, threads, hosts == 1, hosts, names) for ranks, threads in _share_out(places)])

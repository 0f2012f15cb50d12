"""Predicting what each scheme costs on a cluster, and recommending one. docs/planning.md has the model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from fastcdc._errors import FastcdcError, UsageError
from fastcdc._units import parse_rate, parse_records, parse_size, whole_number
from fastcdc.coding.choice import can_run, runnable
from fastcdc.coding.schemes import Replicated, Resolvable, Scheme, Subsets, Uncoded
from fastcdc.kernels.layout import Layout
from fastcdc.sorter.sizing import Sizes, plan_sizes
from fastcdc.transports.interface import TransportOptions

NETWORKS = ("switched", "shared")
MAX_RANKS = 100_000
MAX_DATA = 10**18

# A full Ethernet frame, and its headers: Ethernet, IP and TCP with timestamps; Ethernet, IP, UDP and our own.
_FRAME, _TCP_HEADERS, _UDP_HEADERS, _PIECE_HEADER = 1514, 66, 58, 14
#: Every second segment is acknowledged.
_TCP_EXPANSION = (_FRAME + _TCP_HEADERS / 2) / (_FRAME - _TCP_HEADERS)
_UDP_EXPANSION = _FRAME / (_FRAME - _UDP_HEADERS - _PIECE_HEADER)
#: A short MPI message with its headers and acknowledgement.
_MESSAGE = 200
#: Multicast's announcements, digests and reports, as a share of its datagrams.
_CONTROL_SHARE = 0.04
#: A rank's table work for each member of each group in each round.
_CELL_SECONDS = 2e-7
#: A relay's mean wait for its next look at the network.
_HOP_SECONDS = 2e-3
#: A dearer plan is recommended only if it is this many times as fast.
_WORTHWHILE = 1.1
_NO_MEMORY_LIMIT = 1 << 62


@dataclass(frozen=True)
class Estimate:
    """One scheme on one transport."""

    scheme: Scheme
    transport: str
    #: Over all hosts, with headers and control messages.
    wire_bytes: float
    #: Per rank, to sort without spilling.
    memory_bytes: int
    #: Placed input, over all hosts.
    storage_bytes: int
    shuffle_seconds: float
    total_seconds: float

    @property
    def coded(self) -> bool:
        return self.scheme.group_size > 2

    @property
    def flags(self) -> str:
        """Those that make `fastcdc sort` run this."""
        if isinstance(self.scheme, Uncoded):
            return "--scheme uncoded"
        multicast = " --transport multicast" * (self.transport == "multicast")
        return f"--scheme {self.scheme.name} -r {self.scheme.replication}{multicast}"


@dataclass(frozen=True)
class Plan:
    ranks: int
    data_bytes: int
    #: Bits per second.
    rate: float
    network: str
    #: Every scheme that can run, uncoded first.
    estimates: tuple[Estimate, ...]
    #: Resolvable designs that fit the ranks but have too many groups to run.
    too_large: tuple[Scheme, ...]
    recommended: Estimate

    def estimate(self, scheme: str, replication: int = 1) -> Estimate:
        for estimate in self.estimates:
            if (estimate.scheme.name, estimate.scheme.replication) == (scheme, replication):
                return estimate
        raise UsageError(f"{scheme} with r={replication} can't run on {self.ranks} ranks")


@dataclass(frozen=True)
class _Model:
    records: int
    layout: Layout
    #: Bytes per second.
    link: float
    speed: float
    shared: bool
    serial: bool

    @property
    def data(self) -> int:
        return self.records * self.layout.record_size

    def estimate(self, scheme: Scheme, sizes: Sizes, transport: str) -> Estimate:
        ranks, groups, rounds = scheme.ranks, scheme.groups_per_rank, sizes.rounds
        packets = scheme.load * self.data * _padding(scheme, self.records / (ranks * scheme.file_count * rounds))
        # Before each round, a rank is told the size of every chunk that it lacks.
        control = rounds * ranks * (8 * groups + _MESSAGE * min(groups, ranks - 1))
        idle = 0.0
        if transport == "multicast":
            pieces = rounds * ranks * groups * _PIECE_HEADER
            wire = (packets + pieces) * _UDP_EXPANSION * (1 + _CONTROL_SHARE) + control
            # A switch may flood multicast to all ports, so the senders together keep to one link's rate.
            busiest = wire
        elif self.serial:
            # Relays pass on whole packets, while the sender is still sending.
            wire = packets * (scheme.group_size - 1) * _TCP_EXPANSION + control
            busiest = wire if self.shared else packets * _TCP_EXPANSION + control / ranks
            # Each turn ends only when its last segment has gone round the group.
            idle = rounds * ranks * (scheme.group_size - 1) * _HOP_SECONDS
        else:
            wire = (1 - scheme.replication / ranks) * self.data * _TCP_EXPANSION + control
            busiest = wire if self.shared else wire / ranks
        one_pass = self.data / ranks / self.speed
        mapping = scheme.replication * one_pass + rounds * groups * scheme.group_size * _CELL_SECONDS
        # The links can't carry rounds faster than the ranks map them.
        shuffle = max(busiest / self.link + idle, mapping)
        total = shuffle + one_pass
        return Estimate(scheme, transport, wire, sizes.memory, scheme.replication * self.data, shuffle, total)


def _padding(scheme: Scheme, chunk_records: float) -> float:
    """Packet bytes over the formula's: a group sends no less than its largest chunk."""
    members = scheme.group_size
    if members == 2 or not chunk_records:
        return 1.0
    # Chunk sizes are close to Poisson; this is about the expected largest of them, in deviations.
    deviations = 0.75 * math.sqrt(2 * math.log(members))
    largest = 1 + deviations / math.sqrt(chunk_records)
    return min(max(1.0, largest * (members - 1) / members), members - 1)


def _schemes(ranks: int) -> Iterator[Scheme]:
    yield Uncoded(ranks, 1)
    for kind in (Replicated, Resolvable):
        yield from (kind(ranks, replication) for replication in kind.replications(ranks))
    yield from (scheme for scheme in runnable(Subsets, ranks) if scheme.replication > 1)


def _recommend(estimates: list[Estimate], max_replication: int) -> Estimate:
    allowed = [estimate for estimate in estimates if estimate.scheme.replication <= max_replication]
    fastest = min(estimate.total_seconds for estimate in allowed)
    return min(
        (estimate for estimate in allowed if estimate.total_seconds <= fastest * _WORTHWHILE),
        key=lambda estimate: (estimate.scheme.replication, estimate.coded, estimate.scheme.file_count),
    )


def plan_sort(
    ranks: int,
    size: int | str,
    rate: float | str,
    network: str = "switched",
    *,
    transport: str | None = None,
    schedule: str = "parallel",
    speed: int | str = "1G",
    max_replication: int | None = None,
    record_size: int = 100,
) -> Plan:
    """Estimate every scheme for `ranks` hosts of one rank each, and recommend one. Needs no MPI.

    `size` is bytes if it has a unit, else records. `rate` is that of each host's link on a switched network,
    and of the one link on a shared one. Without `transport`, each scheme takes its faster one. `speed` is the
    bytes that a rank reads and maps, or sorts and writes, in a second. `max_replication` bounds the
    recommendation; by default it is 8, or half the ranks if that is less.
    """
    ranks = whole_number("--ranks", ranks)
    if not 1 <= ranks <= MAX_RANKS:
        raise UsageError(f"--ranks must be 1 to {MAX_RANKS:,}, not {ranks}")
    if network not in NETWORKS:
        raise UsageError(f"--network must be one of {', '.join(NETWORKS)}, not {network!r}")
    if max_replication is not None and max_replication < 1:
        raise UsageError(f"--max-replication must be 1 or more, not {max_replication}")
    TransportOptions(transport or "mpi", schedule)
    layout = Layout(record_size, min(10, record_size))
    records, bits = parse_records(size, layout.record_size), parse_rate(rate)
    model = _Model(records, layout, bits / 8, parse_size(speed), network == "shared", schedule == "serial")
    if not 0 < model.data <= MAX_DATA:
        raise UsageError(f"--size must be between one record and 1000P, not {size!r}")
    if not model.speed:
        raise UsageError(f"--speed must be more than 0, like 500M, not {speed!r}")

    estimates: list[Estimate] = []
    too_large = []
    for scheme in _schemes(ranks):
        try:
            sizes = plan_sizes(records, layout, scheme, 1, _NO_MEMORY_LIMIT) if can_run(scheme) else None
        except FastcdcError:
            if not estimates:
                raise
            sizes = None
        if sizes is None:
            too_large.append(scheme)
            continue
        can_multicast = scheme.group_size > 2 and not model.serial
        transports = ["mpi"] if not can_multicast else [transport] if transport else ["mpi", "multicast"]
        choices = [model.estimate(scheme, sizes, name) for name in transports]
        estimates.append(min(choices, key=lambda estimate: estimate.shuffle_seconds))
    recommended = _recommend(estimates, max_replication or max(1, min(8, ranks // 2)))
    return Plan(ranks, model.data, bits, network, tuple(estimates), tuple(too_large), recommended)

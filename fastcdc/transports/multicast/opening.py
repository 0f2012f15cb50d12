"""Setting multicast up: the interface, addresses and sockets, then the probe. All ranks take each step together."""

import contextlib
import random
import socket
import sys
from typing import NamedTuple

import numpy as np

from fastcdc._console import Console
from fastcdc._errors import FastcdcError
from fastcdc._types import Ints
from fastcdc.coding.schemes import NONE
from fastcdc.kernels.datagram import LARGEST
from fastcdc.net.network import Network
from fastcdc.transports.multicast import sockets
from fastcdc.transports.multicast.interfaces import Unavailable, attachment, choose_interfaces
from fastcdc.transports.multicast.link import Link, Session
from fastcdc.transports.multicast.probe import Probe
from fastcdc.transports.multicast.protocol import MulticastTransport
from fastcdc.transports.multicast.rate import RateControl
from fastcdc.transports.multicast.tables import group_names
from fastcdc.transports.unicast import distinct

#: Of the datagrams and the control messages. Raise it with any change to either.
PROTOCOL_VERSION = 3
#: A datagram names its sender in 16 bits.
MAX_RANKS = 1 << 16
#: Up to this many groups a rank, each has its own address, so that a switch can deliver it to members only.
#: With more, all groups share a few addresses, and their small packets share datagrams.
MAX_ADDRESSES = 16 * sockets.MEMBERSHIPS
#: Addresses are spread over this many ports, since each socket adds a small buffer. On one port, the kernel would
#: offer every datagram to all the sockets.
SOCKETS = 8
_IP_AND_UDP = 28
_PORT_ATTEMPTS = 3
_RANDOM = random.SystemRandom()
#: Of a known rate, a little is left for traffic that nobody counts; of a measured one, for its error.
_KNOWN_SHARE, _MEASURED_SHARE = 0.995, 0.95


class _Plan(NamedTuple):
    session: Session
    #: This rank's address on the interface.
    local: str
    shares_host: bool
    #: How many multicast addresses the groups are spread over.
    spread: int


def _make_plan(net: Network, groups: int, interface: str | None) -> _Plan:
    versions, platforms = zip(*net.allgather((PROTOCOL_VERSION, sys.platform)), strict=True)
    if len(set(versions)) > 1:
        raise FastcdcError("the hosts have different versions of the multicast protocol; install one fastcdc on all")
    if set(platforms) != {"linux"} or net.size > MAX_RANKS:
        raise Unavailable(f"it needs Linux and at most {MAX_RANKS:,} ranks")
    ranks = net.allgather((attachment(), groups))
    chosen = choose_interfaces([attached for attached, _ in ranks], interface)
    size = min(min(each.mtu for each in chosen) - _IP_AND_UDP, LARGEST)
    session = net.broadcast(Session(_RANDOM.getrandbits(32), _RANDOM.getrandbits(64), size))
    local = chosen[net.rank].address
    spread = sockets.ADDRESSES - 1 if max(count for _, count in ranks) <= MAX_ADDRESSES else SOCKETS
    return _Plan(session, local, sum(each.address == local for each in chosen) > 1, spread)


def _open_sockets(
    net: Network, stack: contextlib.ExitStack, plan: _Plan, addresses: list[list[int]]
) -> tuple[int, socket.socket, list[socket.socket]]:
    """The first of some ports that are free on all hosts, a socket to send, and one for each list of addresses."""
    for _ in range(_PORT_ATTEMPTS):
        port = net.broadcast(_RANDOM.choice(sockets.PORTS[:-SOCKETS]))
        trouble = ""
        try:
            out = sockets.sending_socket(stack, plan.local, loop=plan.shares_host)
            into = [sockets.receiving_socket(stack, plan.local, port + own[0] % SOCKETS, own) for own in addresses]
        except OSError as error:
            trouble = f"rank {net.rank} can't open its sockets ({error.strerror})"
        if not (trouble := net.allreduce(trouble, max)):
            return port, out, into
        stack.close()
    raise Unavailable(trouble)


def open_multicast(
    net: Network, members: Ints, rate: float | None, interface: str | None, console: Console
) -> MulticastTransport:
    """Collective. `rate` is in bits per second. Raises Unavailable, on all ranks, if MPI must do instead."""
    plan = _make_plan(net, len(members), interface)
    session = plan.session
    # The job's first address is the probe's. Starting at random keeps jobs out of each other's sockets.
    probe_address = sockets.FIRST_ADDRESS + session.job % sockets.ADDRESSES
    addresses = sockets.FIRST_ADDRESS + (session.job + 1 + group_names(members) % plan.spread) % sockets.ADDRESSES
    joined = distinct(addresses)
    lists = [[probe_address]]
    for offset in range(SOCKETS):
        own = [address for address in joined if address % SOCKETS == offset]
        lists += [own[first : first + sockets.MEMBERSHIPS] for first in range(0, len(own), sockets.MEMBERSHIPS)]
    stack = net.cleanup.enter_context(contextlib.ExitStack())
    try:
        port, out, (probed, *into) = _open_sockets(net, stack, plan, lists)
        destination = sockets.dotted(probe_address), port + probe_address % SOCKETS
        probe = Probe(net, out, probed, destination, session.job, session.datagram_size)
        probe.check_delivery(set(distinct(members)) - {net.rank, NONE})
    except Unavailable:
        stack.close()
        raise
    if rate is None:
        control = RateControl(probe.measure_rate() * _MEASURED_SHARE)
    else:
        control = RateControl(rate / 8 * _KNOWN_SHARE, ceiling=rate / 8 * _KNOWN_SHARE)
    probed.close()
    destinations = addresses << 16 | port + addresses % SOCKETS
    link = Link(session, net.rank, net.size, np.ascontiguousarray(members), destinations, out, into)
    stack.callback(link.close)
    link.start()
    return MulticastTransport(net, members, link, control, console, stack.close)

"""Finding the network interface that leads to the other hosts."""

import contextlib
import fcntl
import ipaddress
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from fastcdc._errors import FastcdcError

# Linux's requests and flags; see netdevice(7).
_GET_FLAGS, _GET_ADDRESS, _GET_NETMASK, _GET_MTU = 0x8913, 0x8915, 0x891B, 0x8921
_UP, _LOOPBACK, _RUNNING, _MULTICAST = 0x1, 0x8, 0x40, 0x1000
_LEAST_MTU = 576


class Unavailable(Exception):
    """Why this job can't use multicast. All ranks raise it together."""


class Interface(NamedTuple):
    name: str
    address: str
    subnet: str
    mtu: int
    #: Mbit/s, or 0 if unknown.
    speed: int = 0


class Attachment(NamedTuple):
    """One rank's host and those of its interfaces that can multicast."""

    host: str
    interfaces: list[Interface]


def _speed(name: str) -> int:
    try:
        with open(f"/sys/class/net/{name}/speed") as file:
            return max(int(file.read()), 0)
    except (OSError, ValueError):
        return 0


def _describe(channel: socket.socket, name: str) -> Interface | None:
    def ask(request: int) -> bytes:
        return fcntl.ioctl(channel, request, struct.pack("16s24x", name.encode()))[16:]

    required = _UP | _RUNNING | _MULTICAST
    flags, mtu = struct.unpack_from("H", ask(_GET_FLAGS))[0], struct.unpack_from("i", ask(_GET_MTU))[0]
    if flags & (required | _LOOPBACK) != required or mtu < _LEAST_MTU:
        return None
    address, mask = (socket.inet_ntoa(ask(request)[4:8]) for request in (_GET_ADDRESS, _GET_NETMASK))
    return Interface(name, address, str(ipaddress.ip_interface(f"{address}/{mask}").network), mtu, _speed(name))


def attachment() -> Attachment:
    found = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:
        for _, name in socket.if_nameindex():
            # An interface without an IPv4 address answers with an error.
            with contextlib.suppress(OSError, UnicodeError):
                found.append(_describe(channel, name))
    return Attachment(socket.gethostname(), [interface for interface in found if interface])


def choose_interfaces(ranks: Sequence[Attachment], name: str | None) -> list[Interface]:
    """Each rank's interface: the one named, or the one on the fastest subnet that joins all hosts."""
    if name is not None:
        return [_named(rank, name) for rank in ranks]
    hosts = len({rank.host for rank in ranks})
    by_subnet = [{interface.subnet: interface for interface in reversed(rank.interfaces)} for rank in ranks]
    common = [[own[subnet] for own in by_subnet] for subnet in by_subnet[0] if all(subnet in own for own in by_subnet)]
    # Each host has a container bridge of its own, all with one address.
    joining = [choice for choice in reversed(common) if len({interface.address for interface in choice}) >= hosts]
    if not joining:
        raise Unavailable("the hosts share no IPv4 subnet (if they share a link, name it with --interface)")
    return max(joining, key=lambda choice: min(interface.speed for interface in choice))


def _named(rank: Attachment, name: str) -> Interface:
    for interface in rank.interfaces:
        if interface.name == name:
            return interface
    usable = ", ".join(interface.name for interface in rank.interfaces) or "none"
    raise FastcdcError(
        f"--interface {name!r}: {rank.host} has no such interface that is up, has an IPv4 address and can "
        f"multicast. Those that it has: {usable}"
    )

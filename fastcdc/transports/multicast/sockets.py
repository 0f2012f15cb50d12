"""Multicast sockets within a stock kernel's limits, tied to one interface."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterable

#: What a stock kernel allows: net.ipv4.igmp_max_memberships and net.core.rmem_max.
MEMBERSHIPS = 20
RECEIVE_BUFFER = 212992
#: Linux's numbers for options that Python doesn't name.
_IP_MULTICAST_ALL, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 49, 10, 2
SO_TIMESTAMP = 29

#: The organisation-local scope of RFC 2365, 239.192.0.0/14.
FIRST_ADDRESS = int(ipaddress.IPv4Address("239.192.0.0"))
ADDRESSES = 1 << 18
#: Below the ports that Linux hands out by itself.
PORTS = range(20000, 32768)


def dotted(address: int) -> str:
    return socket.inet_ntoa(address.to_bytes(4, "big"))


def sending_socket(stack: contextlib.ExitStack, local: str, *, loop: bool) -> socket.socket:
    """`loop` also delivers to this host, for its other ranks."""
    channel = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    channel.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(local))
    channel.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
    channel.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, loop)
    channel.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
    channel.bind((local, 0))
    return channel


def receiving_socket(stack: contextlib.ExitStack, local: str, port: int, addresses: Iterable[int]) -> socket.socket:
    channel = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    channel.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    channel.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    # Otherwise it would get every address that any socket of the host has joined.
    channel.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    channel.bind(("", port))
    for address in addresses:
        membership = address.to_bytes(4, "big") + socket.inet_aton(local)
        channel.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    return channel

"""Choosing and opening a job's transport. Each is imported only when it is chosen, to keep start-up light."""

import weakref

from fastcdc._console import Console
from fastcdc._types import Ints
from fastcdc._units import parse_rate
from fastcdc.coding.pieces import Membership
from fastcdc.net.host import Host
from fastcdc.net.network import Network
from fastcdc.transports.interface import Transport, TransportOptions

# Jobs that have found that they can't multicast, so that their later exchanges don't try and warn again.
_without_multicast: weakref.WeakSet[Network] = weakref.WeakSet()


def open_transport(net: Network, members: Ints, options: TransportOptions, host: Host, console: Console) -> Transport:
    """Collective. `members` lists this rank's groups, in an order that all ranks share."""
    if options.schedule == "serial":
        from fastcdc.transports.serial import SerialTransport

        return SerialTransport(net, members)
    # A packet for one receiver gains nothing from multicast. Other ranks may have larger groups than this one.
    wanted = options.transport == "multicast" and net not in _without_multicast
    if wanted and net.allreduce(Membership(members, net.rank).coded, max):
        from fastcdc.transports.multicast.interfaces import Unavailable
        from fastcdc.transports.multicast.opening import open_multicast

        try:
            if host.alone:
                raise Unavailable("all ranks are on one host, where it gains nothing")
            rate = None if options.rate is None else parse_rate(options.rate)
            return open_multicast(net, members, rate, options.interface, console)
        except Unavailable as reason:
            _without_multicast.add(net)
            console.warn(f"not using multicast: {reason}. Going on over MPI.")
    from fastcdc.transports.unicast import UnicastTransport

    return UnicastTransport(net, members, one_host=host.alone)

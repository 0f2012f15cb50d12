"""Before any packet is sent: does multicast arrive, and how fast is the link?"""

import contextlib
import math
import random
import select
import socket
import struct
import time
from collections.abc import Iterator

from fastcdc.net.network import Network
from fastcdc.transports.multicast.interfaces import Unavailable

_MESSAGE = struct.Struct("<QII")  # job, sender, place in the train
_HELLO = 0xFFFFFFFF
_STAMP = struct.Struct("ll")
#: Seconds that each attempt waits. Switches need a moment to learn of new members.
_ATTEMPTS = (0.02, 0.05, 0.1, 0.1, 0.2, 0.4, 0.8)
#: Seconds for each rank, over which the hellos are spread.
_SPREAD = 0.0003
#: Bytes in the train, a run of datagrams sent at full speed: long enough that its second half is past the
#: burst that a rate limiter lets through.
_TRAIN = 560_000
_TRAIN_SECONDS = 1.0
_SILENCE = 0.1
#: Ranks that time the train. Where ranks share cores, waking them all for each datagram would slow it down.
_LISTENERS = 3
#: Bytes per second to start from if the train tells nothing.
_CAUTIOUS_RATE = 1.25e6
FRAME_OVERHEAD = 42


class Probe:
    """Its datagrams are as large as the job's, so that a link that drops large ones fails it."""

    def __init__(
        self, net: Network, out: socket.socket, into: socket.socket, destination: tuple[str, int], job: int, size: int
    ) -> None:
        self._net, self._out, self._into = net, out, into
        self._destination, self._job, self._size = destination, job, size
        out.settimeout(_SILENCE)

    def _send(self, place: int) -> None:
        datagram = _MESSAGE.pack(self._job, self._net.rank, place).ljust(self._size, b"\0")
        # What can't be sent is not heard, which is the answer.
        with contextlib.suppress(OSError):
            self._out.sendto(datagram, self._destination)

    def _listen(self, seconds: float) -> Iterator[tuple[int, int, float]]:
        """Sender, place and time of arrival of each datagram, for `seconds`."""
        deadline = time.monotonic() + seconds
        watch = select.poll()
        watch.register(self._into, select.POLLIN)
        while (left := deadline - time.monotonic()) > 0 and watch.poll(left * 1000):
            with contextlib.suppress(BlockingIOError):
                data, notes, *_ = self._into.recvmsg(_MESSAGE.size, socket.CMSG_SPACE(_STAMP.size), socket.MSG_DONTWAIT)
                if len(data) == _MESSAGE.size and notes:
                    job, sender, place = _MESSAGE.unpack(data)
                    whole, micro = _STAMP.unpack(notes[0][2])
                    if job == self._job:
                        yield sender, place, whole + micro * 1e-6

    def check_delivery(self, peers: set[int]) -> None:
        """Collective. Raises Unavailable unless every rank hears all its peers."""
        unheard = set(peers)
        spread = _SPREAD * self._net.size
        for seconds in _ATTEMPTS:
            unheard -= {sender for sender, _, _ in self._listen(random.Random().uniform(0, spread))}
            self._send(_HELLO)
            self._send(_HELLO)
            for sender, _, _ in self._listen(seconds + spread) if unheard else ():
                unheard.discard(sender)
                if not unheard:
                    break
            own_failure = (self._net.rank, min(unheard)) if unheard else ()
            if not (failure := self._net.allreduce(own_failure, lambda first, second: first or second)):
                return
        raise Unavailable("the network doesn't deliver it (rank {} hears nothing from rank {})".format(*failure))

    def measure_rate(self) -> float:
        """Collective. Bytes per second, from how far the link spreads a train that rank 0 sends at full speed."""
        length = max(_TRAIN // self._size, 64)
        deadline = time.monotonic() + _TRAIN_SECONDS
        arrivals: list[float] = []
        if self._net.rank == 0:
            for place in range(length):
                if time.monotonic() < deadline:
                    self._send(place)
        elif self._net.rank >= self._net.size - _LISTENERS:
            arrivals = self._await_train(length, deadline)
        late = arrivals[len(arrivals) // 2 :]
        usable = len(late) >= 8 and late[-1] > late[0]
        rate = (len(late) - 1) * (self._size + FRAME_OVERHEAD) / (late[-1] - late[0]) if usable else math.inf
        # The slowest, since a listener on rank 0's own host doesn't feel the link.
        slowest = self._net.allreduce(rate, min)
        return _CAUTIOUS_RATE if slowest == math.inf else slowest

    def _await_train(self, length: int, deadline: float) -> list[float]:
        arrivals: list[float] = []
        while time.monotonic() < deadline:
            before = len(arrivals)
            for _, place, arrival in self._listen(_SILENCE):
                if place != _HELLO:
                    arrivals.append(arrival)
                if place == length - 1:
                    return arrivals
            if 0 < before == len(arrivals):
                break
        return arrivals

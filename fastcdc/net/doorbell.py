"""Waking a rank on the same host when a message has been sent to it.

MPI can only wait by polling. Where many ranks share a core, their polls take most of a collective's time, so they
sleep on a socket instead, and poll when it rings. The socket carries no data, and a lost ring only costs a pause.
"""

import contextlib
import select
import socket


class Doorbell:
    def __init__(self, job: str, rank: int) -> None:
        """Raises OSError unless the system has Linux's abstract sockets, which leave no file behind."""
        self._job = job
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            self._socket.bind(self._address(rank))
        except OSError:
            self._socket.close()
            raise
        self._watch = select.poll()
        self._watch.register(self._socket, select.POLLIN)

    def _address(self, rank: int) -> str:
        return f"\0fastcdc-{self._job}-{rank}"

    def ring(self, peer: int) -> None:
        with contextlib.suppress(OSError):
            self._socket.sendto(b"", self._address(peer))

    def wait(self, seconds: float) -> bool:
        """Whether it rang within that time, or had rung before."""
        if not self._watch.poll(seconds * 1000):
            return False
        with contextlib.suppress(OSError):
            self._socket.recv(1)
        return True

    def close(self) -> None:
        self._socket.close()

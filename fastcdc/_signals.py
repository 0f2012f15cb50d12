"""Ctrl-C, SIGTERM and SIGHUP as one KeyboardInterrupt, raised where a command can still stop in good order."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

# An exception in these would lose a message, or leave the other ranks waiting for this one's outcome.
_UNINTERRUPTED = ("fastcdc.net.job", "fastcdc.net.mpi")
_RETRY_SECONDS = 0.005
# A process that is still in there after so long dies of the signal, and the launcher ends the others.
_LONGEST_DELAY = 8.0


def _is_delicate(frame: FrameType | None) -> bool:
    while frame and frame.f_globals.get("__name__") not in _UNINTERRUPTED:
        frame = frame.f_back
    return frame is not None


class _Handler:
    def __init__(self) -> None:
        self.first_seen: float | None = None
        #: From then on signals are ignored: a second one must not cut the clean-up short.
        self.is_spent = False
        self.numbers = [signal.SIGINT, signal.SIGTERM]
        # nohup has its say.
        if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            self.numbers.append(signal.SIGHUP)

    def catch(self) -> None:
        for number in self.numbers:
            signal.signal(number, self)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.is_spent:
            return
        self.first_seen = self.first_seen or time.monotonic()
        if not _is_delicate(frame):
            self.is_spent = True
            raise KeyboardInterrupt("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        if time.monotonic() > self.first_seen + _LONGEST_DELAY:
            signal.signal(number, signal.SIG_DFL)
        retry = threading.Timer(_RETRY_SECONDS, self._resend, [number])
        retry.daemon = True
        retry.start()

    def _resend(self, number: int) -> None:
        if not self.is_spent:
            os.kill(os.getpid(), number)


@contextlib.contextmanager
def interruptible() -> Iterator[_Handler]:
    """Signals end the process until the result's `catch`: while MPI starts, no Python handler would run."""
    handler = _Handler()
    previous = {number: signal.signal(number, signal.SIG_DFL) for number in handler.numbers}
    try:
        yield handler
    finally:
        handler.is_spent = True
        for number, earlier in previous.items():
            signal.signal(number, earlier)

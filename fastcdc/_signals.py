"""Ctrl-C, SIGTERM and SIGHUP as one KeyboardInterrupt, raised where a command can still stop in good order."""

import _thread
import contextlib
import os
import signal
import time
from collections.abc import Iterator
from types import FrameType

# An exception in these would lose a message or leave the other ranks waiting.
_UNINTERRUPTED = ("fastcdc.net.job", "fastcdc.net.mpi")
# In these it would skip the end of a `with` block; what they call, and their waits, may be interrupted.
_PLUMBING = ("contextlib", "threading")
_RETRY_SECONDS = 0.005
# A process that still runs so long after a signal exits on the spot, and the launcher ends the others.
_LONGEST_STOP = 9.0


def _is_delicate(frame: FrameType | None) -> bool:
    if frame and frame.f_globals.get("__name__") in _PLUMBING and "wait" not in frame.f_code.co_name:
        return True
    while frame and frame.f_globals.get("__name__") not in _UNINTERRUPTED:
        frame = frame.f_back
    return frame is not None


class _Handler:
    def __init__(self) -> None:
        self.is_watched = False
        #: From then on signals are ignored: a second one must not cut the clean-up short.
        self.is_spent = False
        self.is_over = False
        self.numbers = [signal.SIGINT, signal.SIGTERM]
        # nohup has its say.
        if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            self.numbers.append(signal.SIGHUP)

    def catch(self) -> None:
        for number in self.numbers:
            signal.signal(number, self)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.is_watched:
            self.is_watched = True
            # Unlike threading, this takes no lock that the interrupted code may hold.
            with contextlib.suppress(RuntimeError):
                _thread.start_new_thread(self._watch, (number,))
        if not self.is_spent and not _is_delicate(frame):
            self.is_spent = True
            raise KeyboardInterrupt("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)

    def _watch(self, number: int) -> None:
        """Repeat the signal until it has been raised, and see to it that the command ends."""
        deadline = time.monotonic() + _LONGEST_STOP
        while not self.is_over:
            if time.monotonic() > deadline:
                os._exit(128 + number)
            time.sleep(_RETRY_SECONDS)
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
        handler.is_spent = handler.is_over = True
        for number, earlier in previous.items():
            signal.signal(number, earlier)

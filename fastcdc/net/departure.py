"""Leaving a program in which fastcdc started MPI, without leaving other ranks waiting.

MPI_Finalize waits for all ranks. So a rank that crashes or exits between two jobs would wait there for ever, while
the others wait for it to join the next job. Instead, a rank that leaves says so to the next rank, which ends the
program if it is beginning a job. A rank that leaves with an uncaught exception ends it unless all are leaving.
"""

import atexit
import os
import sys
import time
from typing import Any

from fastcdc.net.last_words import announce_abort
from fastcdc.net.network import Backoff

#: Seconds for the other ranks to leave too. They do after a job has failed, since all raise its error.
_GRACE = 2.0


class Departure:
    def __init__(self, mpi: Any) -> None:
        """`mpi` is the module mpi4py.MPI."""
        self._mpi, self._pid = mpi, os.getpid()
        #: A communicator of all ranks that is ours alone: that of their first job, once it is over.
        self.comm: Any = None
        atexit.register(self._leave)

    def _previous(self) -> int:
        return int((self.comm.rank - 1) % self.comm.size)

    def check_nobody_left(self) -> None:
        """For a rank that waits for all the others to begin a job."""
        if self.comm is not None and self.comm.Iprobe(self._previous()):
            # If it crashed, its own account is the better one.
            time.sleep(_GRACE + 1)
            self._abort(
                f"rank {self._previous()} has left the program, but rank {self.comm.rank} began another job; "
                "every rank must make the same calls"
            )

    def _leave(self) -> None:
        # A forked child inherits this hook, but not the rank.
        if os.getpid() != self._pid or self._mpi.Is_finalized():
            return
        # Python keeps an uncaught exception here, whichever hook printed it.
        error = getattr(sys, "last_value", None)
        has_company = self.comm is not None and self._wait_for_all(float("inf") if error is None else _GRACE)
        if error is not None and not has_company and self._mpi.COMM_WORLD.size > 1:
            self._abort(f"rank {self._mpi.COMM_WORLD.rank} ended with an uncaught {type(error).__name__}: {error}")

    def _wait_for_all(self, seconds: float) -> bool:
        comm, deadline, backoff = self.comm, time.monotonic() + seconds, Backoff()
        requests = [
            comm.Isend(b"", (comm.rank + 1) % comm.size),
            comm.Irecv(bytearray(), self._previous()),
            comm.Ibarrier(),
        ]
        while not self._mpi.Request.Testall(requests):
            if time.monotonic() > deadline:
                return False
            time.sleep(backoff.next_pause(False))
        return True

    def _abort(self, message: str) -> None:
        announce_abort(message)
        self._mpi.COMM_WORLD.Abort(1)

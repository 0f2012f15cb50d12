"""Leaving a program in which fastcdc started MPI, without leaving other ranks waiting.

MPI_Finalize waits for all ranks. So a rank that crashes or exits between two jobs would wait there for ever, while
the others wait for it to join the next job. Instead, a rank that leaves says so to its neighbours in the tree,
which end the program if they are beginning a job. A rank that leaves with an uncaught exception ends the program
unless all are leaving.

These messages use the communicator of a job that is over. A neighbour can't mistake them for that job's: its
parent sends them after the verdict, and its children after it has passed the verdict on.
"""

import atexit
import os
import sys
import time
from typing import Any

from fastcdc.net import tree
from fastcdc.net.last_words import announce_abort
from fastcdc.net.network import Backoff

#: Seconds for the other ranks to leave too. They do after a job has failed, since all raise its error.
_GRACE = 2.0
# Tags: this rank is leaving; its whole subtree is; all ranks are.
_LEAVING, _SUBTREE_LEAVING, _ALL_LEAVING = range(3)


class Departure:
    def __init__(self, mpi: Any) -> None:
        """`mpi` is the module mpi4py.MPI."""
        self._mpi, self._pid = mpi, os.getpid()
        #: A communicator of all ranks that is ours alone: that of their first job, once it is over.
        self.comm: Any = None
        atexit.register(self._leave)

    def check_nobody_left(self) -> None:
        """For a rank that waits for all the others to begin a job."""
        status = self._mpi.Status()
        if self.comm is not None and self.comm.Iprobe(self._mpi.ANY_SOURCE, _LEAVING, status):
            # If it crashed, its own account is the better one.
            time.sleep(_GRACE + 1)
            self._abort(
                f"rank {status.source} has left the program, but rank {self.comm.rank} began another job; "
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
        comm, deadline = self.comm, time.monotonic() + seconds
        parent = [tree.parent(comm.rank, comm.size)] if comm.rank else []
        children = [ranks.start for ranks in tree.subtrees(comm.rank, comm.size)]
        steps = [
            (_LEAVING, parent + children, parent + children),
            (_SUBTREE_LEAVING, [], children),
            (_SUBTREE_LEAVING, parent, []),
            (_ALL_LEAVING, [], parent),
            (_ALL_LEAVING, children, []),
        ]
        for tag, listeners, speakers in steps:
            requests = [comm.Isend(b"", peer, tag) for peer in listeners]
            requests += [comm.Irecv(bytearray(), peer, tag) for peer in speakers]
            backoff = Backoff()
            while not self._mpi.Request.Testall(requests):
                if time.monotonic() > deadline:
                    return False
                time.sleep(backoff.next_pause(False))
        return True

    def _abort(self, message: str) -> None:
        announce_abort(message)
        self._mpi.COMM_WORLD.Abort(1)

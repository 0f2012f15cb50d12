"""The first step of every job: making sure that all ranks run the same fastcdc.

Different releases must understand each other here, so these messages and their tree never change.
Each is JSON that maps a version to the first rank that runs it and that rank's host.
"""

import json
import socket
import time

import fastcdc
from fastcdc._errors import FastcdcError
from fastcdc.net.last_words import announce_abort
from fastcdc.net.network import Network, Tag

_REMEDY = "install the same version on every host"
#: After so many seconds without an answer, rank 0 may be one that doesn't know this step.
_SUSPICION = 2.0


class _Listener:
    """Waits for versions, and recognises 0.1.0, which sends none."""

    def __init__(self, net: Network) -> None:
        self._net = net
        # One rank's probe is enough, but any of them may be the only one that isn't 0.1.0.
        self._probe_time = time.monotonic() + _SUSPICION if net.rank else float("inf")

    def hear(self, peer: int) -> dict[str, tuple[int, str]]:
        def arrival() -> tuple[int, int, bytearray] | None:
            self._watch()
            return self._net.take(peer, Tag.VERSIONS)

        versions: dict[str, tuple[int, str]] = json.loads(self._net.wait_for(arrival)[2])
        return versions

    def _watch(self) -> None:
        net = self._net
        if time.monotonic() > self._probe_time:
            self._probe_time = float("inf")
            # Later releases ignore this. 0.1.0 fails on it, and alarms all ranks.
            net.send(0, Tag.OBJECT_OF_0_1, b"")
        for tag in (Tag.ALARM_OF_0_1, Tag.OBJECT_OF_0_1):
            if (message := net.take(None, tag)) and message[2]:
                error = FastcdcError(
                    f"rank {net.rank} on {socket.gethostname()} runs fastcdc {fastcdc.__version__}, "
                    f"but rank {message[0]} runs 0.1.0; {_REMEDY}"
                )
                # Its ranks can't be asked to stop. The first rank that knows speaks for all.
                time.sleep(net.rank / net.size)
                announce_abort(str(error))
                net.abort()
                raise error


def compare_versions(net: Network) -> FastcdcError | None:
    """Collective. The same error on all ranks if their versions differ."""
    listener = _Listener(net)
    versions = {fastcdc.__version__: (net.rank, socket.gethostname())}
    for ranks in net.subtrees:
        versions = listener.hear(ranks.start) | versions
    if net.rank:
        net.wait([net.send(net.parent, Tag.VERSIONS, json.dumps(versions).encode())])
        versions = listener.hear(net.parent)
    net.wait([net.send(ranks.start, Tag.VERSIONS, json.dumps(versions).encode()) for ranks in net.subtrees])
    if len(versions) == 1:
        return None
    found = sorted((rank, host, version) for version, (rank, host) in versions.items())
    listing = ", ".join(f"rank {rank} on {host} runs {version}" for rank, host, version in found)
    return FastcdcError(f"the ranks run different versions of fastcdc: {listing}; {_REMEDY}")

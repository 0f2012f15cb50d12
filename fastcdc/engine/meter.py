"""One rank's measurements of a job."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator

PHASES = ("codegen", "alloc", "read", "map", "encode", "shuffle", "decode", "reduce", "write")


class Meter:
    """A phase's time is the wall time during which any of the rank's threads is in it, so phases overlap."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        #: Bytes of this rank's packets, each counted once.
        self.packet_bytes = 0
        #: Bytes of packets handed to the network, every copy counted.
        self.bytes_sent = 0
        self.counters: Counter[str] = Counter()
        self.transports: set[str] = set()
        self._inside: Counter[str] = Counter()
        self._entered: dict[str, float] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self._lock:
            if not self._inside[name]:
                self._entered[name] = time.perf_counter()
            self._inside[name] += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside[name] -= 1
                if not self._inside[name]:
                    self.seconds[name] += time.perf_counter() - self._entered[name]

"""One rank's measurements of a job."""

import threading
import time
from collections import Counter

PHASES = ("codegen", "alloc", "read", "map", "encode", "shuffle", "decode", "reduce", "write")


class Stopwatch:
    """Runs while any thread is inside it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._inside = 0
        self._entered = 0.0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._entered = time.perf_counter()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self.seconds += time.perf_counter() - self._entered


class Meter:
    """A phase's time is the wall time during which any of the rank's threads is in it, so phases overlap."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        #: Bytes of this rank's packets, each counted once.
        self.packet_bytes = 0
        #: Bytes of packets handed to the network, every copy counted.
        self.bytes_sent = 0
        self.counters: Counter[str] = Counter()
        self.transports: set[str] = set()
        self._watches = {name: Stopwatch() for name in PHASES}

    def phase(self, name: str) -> Stopwatch:
        return self._watches[name]

    @property
    def seconds(self) -> dict[str, float]:
        return {name: watch.seconds for name, watch in self._watches.items()}

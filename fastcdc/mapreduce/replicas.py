"""Checks that replicas agree: decoding XORs their bytes together, so any difference would corrupt results."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from fastcdc._errors import FastcdcError
from fastcdc.mapreduce.serialization import Blob
from fastcdc.net.network import Network

Key = TypeVar("Key", int, tuple[int, ...])


def fingerprint(blobs: Iterable[Blob]) -> int:
    digest = hashlib.sha256()
    for blob in blobs:
        digest.update(len(blob).to_bytes(8, "little"))
        digest.update(blob)
    return int.from_bytes(digest.digest()[:16], "little")


class Replicas(Generic[Key]):
    """Fingerprints of what this rank mapped, to be compared with those of the ranks that mapped the same."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._notes: dict[Key, tuple[int, int]] = {}

    def note(self, key: Key, holders: Sequence[int], blobs: Iterable[Blob]) -> None:
        """All of `holders` must note `key`. Any thread may call this."""
        if len(holders) > 1:
            weight = len(holders) - 1 if self._rank == holders[0] else -1
            self._notes[key] = weight, fingerprint([repr(key).encode(), *blobs])

    def check(self, net: Network, name: Callable[[Key], str], remedy: str) -> None:
        """Collective. Raises if the holders of any key disagree."""
        # A key's weights add up to 0, so one number from each rank shows whether all is well.
        if not net.allreduce(sum(weight * mark for weight, mark in self._notes.values())):
            return
        versions: dict[Key, dict[int, int]] = defaultdict(dict)
        for rank, notes in enumerate(net.gather(self._notes)):
            for key, (_, mark) in notes.items():
                versions[key].setdefault(mark, rank)
        if net.rank == 0:
            key = min(key for key, ranks in versions.items() if len(ranks) > 1)
            first, second, *_ = versions[key].values()
            raise FastcdcError(
                f"mapping {name(key)} gave different bytes on ranks {first} and {second}, "
                f"and replicas must agree. {remedy}"
            )
        net.barrier()  # until rank 0's error arrives

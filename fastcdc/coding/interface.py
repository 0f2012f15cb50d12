"""What every scheme is: pure data on who maps which file, which groups exist and what each member lacks."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.cuts import Cuts

#: Pads a row of ranks or files on the right. As a member's lacked file, it means that the member only sends.
NONE = -1

#: Every subclass of `Scheme`, by name.
KINDS: dict[str, type["Scheme"]] = {}


class Groups(NamedTuple):
    """One rank's groups, a row each, in an order that all ranks share. There may be none."""

    #: The ranks of each group, in an order that they share. Smaller groups are padded with NONE.
    members: Ints
    #: For each member, the file that it lacks and all the other members map, or NONE.
    lacked: Ints


def scattered(numbers: Ints) -> Ints:
    """A multiplicative hash, for taking turns: a file's own number repeats in step with the design."""
    hashes: Ints = numbers * 2654435761 >> 16
    return hashes


@dataclass(frozen=True)
class Scheme(ABC):
    """Who maps which file, and in which groups the ranks get the chunks that they lack.

    Ranks may map different numbers of files, or none. A built-in scheme's counts are formulas, instant at any
    size, and its tables cover one rank alone. The defaults here suit schemes that treat all ranks alike.
    """

    #: The class's name, in lower case.
    name: ClassVar[str]
    #: False if the scheme is meant to send plain chunks, whatever its replication.
    can_code: ClassVar[bool] = True
    #: What `replications` asks of the ranks, for error messages.
    needs: ClassVar[str] = ""
    #: The replication if the user names none. None stands for the least load with a sensible number of files.
    usual_replication: ClassVar[int | None] = None

    ranks: int
    #: The most ranks that map one file.
    replication: int

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__.lower()
        KINDS[cls.name] = cls

    @classmethod
    @abstractmethod
    def replications(cls, ranks: int) -> list[int]:
        """Those that exist for this many ranks."""

    @property
    @abstractmethod
    def file_count(self) -> int: ...

    @property
    @abstractmethod
    def group_size(self) -> int:
        """The members of the largest group; at least 2."""

    @abstractmethod
    def files_of(self, rank: int) -> Ints:
        """The files that `rank` maps, ascending."""

    @abstractmethod
    def holders(self, files: Ints) -> Ints:
        """For each file, the ranks that map it, ascending, and padded with NONE to `replication` columns."""

    @abstractmethod
    def groups_of(self, rank: int) -> Groups: ...

    def cuts_of(self, rank: int) -> Cuts | None:
        """How the exchange should spread chunks over `groups_of(rank)`, if not one to a group."""
        return None

    @property
    def is_coded(self) -> bool:
        """Whether some packet serves more than one receiver."""
        return self.group_size > 2

    @property
    def is_redundant(self) -> bool:
        """Whether another built-in scheme is the same as this one, so that lists can leave it out."""
        return False

    @property
    def files_per_rank(self) -> int:
        """The most that any rank maps."""
        return self.file_count * self.replication // self.ranks

    @property
    def groups_per_rank(self) -> int:
        """The most that any rank is in."""
        return self.file_count - self.files_per_rank

    @property
    def group_count(self) -> int:
        return self.groups_per_rank * self.ranks // self.group_size

    @property
    def mean_replication(self) -> float:
        """The copies of the input that all ranks together store and map."""
        return self.replication

    @property
    def peak_replication(self) -> int:
        """How many even shares of the input (a share is 1 / ranks) the busiest rank maps, rounded up."""
        return -(-self.files_per_rank * self.ranks // self.file_count)

    @property
    def chunks_per_rank(self) -> int:
        """The most that any rank takes in or, without multicast, sends."""
        return self.file_count - self.files_per_rank

    @property
    def group_mix(self) -> dict[tuple[int, int], int]:
        """How many groups there are of each shape: (members, members that lack a chunk)."""
        return {(self.group_size, self.group_size): self.group_count}

    @property
    def load(self) -> float:
        """The share of the mapped data that is sent, each packet counted once."""
        chunks = self.ranks * self.file_count
        # A group sends its chunks' sum over (members - 1), but no less than one chunk.
        return math.fsum(
            count * max(lacking, members - 1) / ((members - 1) * chunks)
            for (members, lacking), count in self.group_mix.items()
        )

    @property
    def least_load(self) -> float:
        """The lower bound (1 - r/K)/r of Li et al. on the load of any scheme that stores as much as this one."""
        return (1 - self.mean_replication / self.ranks) / self.mean_replication

    def file_starts(self, files: Ints, items: int) -> Ints:
        """Where files begin when `items` are cut into equal runs. File `file_count` begins at the end."""
        share, extra = divmod(items, self.file_count)
        starts: Ints = files * share + files * extra // self.file_count
        return starts

    def lead_files(self, rank: int) -> Ints:
        """The files for which `rank` does what only one holder should. Every file has one such rank."""
        files = self.files_of(rank)
        holders = self.holders(files)
        turn = scattered(files) % (holders != NONE).sum(axis=1)
        led: Ints = files[holders[np.arange(len(files)), turn] == rank]
        return led

    def describe(self) -> dict[str, object]:
        """As JSON fields, which `scheme_from_description` reads back."""
        return {"scheme": self.name, "ranks": self.ranks, "replication": self.replication}

    def __str__(self) -> str:
        return self.name if self.name == "uncoded" else f"{self.name} r={self.replication}"

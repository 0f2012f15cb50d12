"""CAMR: where many aggregated jobs go on K = k*q ranks, and what the three stages of its shuffle cost.

A load is the bytes sent divided by J*Q*B, the size of all jobs' results. CCDC is the earlier scheme of
Li, Maddah-Ali and Avestimehr, taken at the same storage fraction.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastcdc._errors import UsageError
from fastcdc._types import Ints
from fastcdc.coding.choice import MAX_GROUP_CELLS, format_count
from fastcdc.coding.designs import ResolvableDesign
from fastcdc.coding.schemes import Groups, Replicated, Resolvable


def camr_stage_loads(k: int, q: int) -> tuple[float, float, float]:
    return 1 / (q * (k - 1)), (q - 1) / (q * (k - 1)), (q - 1) / q


def camr_load(k: int, q: int) -> float:
    return (k * (q - 1) + 1) / (q * (k - 1))


def camr_storage_fraction(k: int, q: int) -> float:
    """The share of all jobs' files that one rank stores."""
    return (k - 1) / (k * q)


def camr_least_jobs(k: int, q: int) -> int:
    """The fewest jobs that reach `camr_load`."""
    return ResolvableDesign(k, q).points


def ccdc_load(k: int, q: int) -> float:
    copies = k - 1
    return (1 - camr_storage_fraction(k, q)) * (copies + 1) / copies


def ccdc_least_jobs(k: int, q: int) -> int:
    return math.comb(k * q, k)


@dataclass(frozen=True)
class Camr:
    """Algorithm 3. A job is a point of the design, and its k owners are the blocks with that point.

    Its files form k batches. Each owner stores all but one, and all ranks of a class lack the same one.
    """

    k: int
    q: int

    @property
    def design(self) -> ResolvableDesign:
        return ResolvableDesign(self.k, self.q)

    def points(self, jobs: int) -> Ints:
        """The point of each job. Jobs go round the design as often as needed."""
        size = self.design.points
        whole, rest = divmod(jobs, size)
        # Neighbouring points share most owners, so a last, partial turn takes them q at a time from different blocks.
        base, shift = np.divmod(np.arange(rest), self.q)
        symbols = (self.design.codewords(base)[:, :-1] + shift[:, None]) % self.q
        return np.concatenate([np.arange(whole * size) % size, symbols @ self.q ** np.arange(self.k - 2, -1, -1)])

    def owners(self, jobs: int) -> Ints:
        """For each job its k owners, one of each class."""
        return self.design.blocks_with(self.points(jobs))

    def class_of(self, rank: int) -> range:
        first = rank - rank % self.q
        return range(first, first + self.q)

    def lacked_batch(self, rank: int) -> int:
        """Any order would do; this is the paper's."""
        return (rank // self.q - 1) % self.k

    def stages(self, rank: int) -> list[Groups]:
        """The groups of `rank` in each stage. `lacked` holds points: a member gets a value for each job there.

        1. A job's owners get the batch that they lack.
        2. The other ranks get that batch of their class.
        3. They get all other batches, as one value, from the owner in their class.
        """
        own = self.design.block(rank)
        among_owners = Groups(self.design.blocks_with(own), np.repeat(own[:, None], self.k, axis=1))
        if self.q == 1:
            return [among_owners]
        ranks = self.k * self.q
        return [among_owners, Resolvable(ranks, self.k).groups_of(rank), Replicated(ranks, self.k).groups_of(rank)]


def _is_runnable(k: int, ranks: int) -> bool:
    return camr_least_jobs(k, ranks // k) * k <= MAX_GROUP_CELLS


def default_k(ranks: int, jobs: int) -> int:
    """The least load among designs that code and that the jobs fill, else the smallest such design, else q = 1."""
    sizes = {k: camr_least_jobs(k, ranks // k) for k in range(3, ranks) if ranks % k == 0 and _is_runnable(k, ranks)}
    filled = [k for k, size in sizes.items() if size <= jobs]
    return max(filled) if filled else min(sizes, key=sizes.__getitem__, default=ranks)


def check_k(ranks: int, k: int, coded: bool) -> None:
    fits = [n for n in range(1 + coded, ranks + 1) if ranks % n == 0 and (not coded or _is_runnable(n, ranks))]
    if k in fits:
        return
    if coded and k >= 2 and ranks % k == 0:
        problem = f"is too large to run: its design has {format_count(camr_least_jobs(k, ranks // k))} points"
    else:
        problem = f"doesn't fit: k must divide the number of ranks{', and be 2 or more to code' * coded}"
    choices = ", ".join(map(str, fits)) or "none; start more ranks, as in 'mpiexec -n 6 ...'"
    raise UsageError(f"k={k} on {ranks} rank{'s' * (ranks > 1)} {problem}. Values that fit: {choices}")

"""From the user's flags to a scheme that fits the ranks."""

import math
from collections.abc import Iterator

from fastcdc._errors import UsageError
from fastcdc._units import whole_number
from fastcdc.coding.schemes import SCHEMES, Resolvable, Scheme, Subsets, Uncoded

#: A rank keeps a table row for each group and handles a chunk for each cell in every round.
MAX_GROUP_CELLS = 2_000_000
#: Beyond this many files the chunks get so small that `--coded` alone looks for another design.
SENSIBLE_FILES = 4096


def can_run(scheme: Scheme) -> bool:
    return scheme.groups_per_rank * scheme.group_size <= MAX_GROUP_CELLS


def runnable(kind: type[Scheme], ranks: int) -> Iterator[Scheme]:
    """The schemes of one kind that fit `ranks` and aren't too large, by rising replication."""
    for replication in kind.replications(ranks):
        # Spares thousands of huge binomials: with r and K - r both past this, nothing is small enough.
        if min(replication, ranks - replication) <= 24 and can_run(scheme := kind(ranks, replication)):
            yield scheme


def _sensible_design(ranks: int) -> Scheme | None:
    """The least load, and so the highest r, among designs that code and have few enough files."""
    designs = [s for s in runnable(Resolvable, ranks) if s.replication >= 3 and s.file_count <= SENSIBLE_FILES]
    return designs[-1] if designs else None


def _automatic(ranks: int) -> tuple[Scheme, str]:
    if ranks < 3:
        return Uncoded(ranks, 1), (
            f"With {ranks} rank{'s' * (ranks > 1)} there is nothing to code: a coded packet needs a sender and "
            "two receivers. Ask for more ranks, as in 'mpiexec -n 8 ...'. Going on uncoded."
        )
    if design := _sensible_design(ranks):
        q = ranks // design.replication
        return design, f"Chose the resolvable design with r={design.replication}, q={q}."
    if can_run(pairs := Subsets(ranks, 2)):
        return (
            pairs,
            f"Chose subsets at r=2: {ranks} ranks have no resolvable design with r >= 3 and few files.",
        )
    return Uncoded(ranks, 1), f"Every coded plan for {ranks} ranks is too large to run. Going on uncoded."


def _listing(values: list[int]) -> str:
    if len(values) > 4 and values[-1] - values[0] == len(values) - 1:
        return f"{values[0]} to {values[-1]}"
    return ", ".join(map(str, values)) or "none"


def _fitting(kind: type[Scheme], ranks: int) -> str:
    return _listing([scheme.replication for scheme in runnable(kind, ranks)])


def format_count(count: int) -> str:
    """Exact while it is readable."""
    if count < 10**12:
        return f"{count:,}"
    power = math.log10(count)
    return f"{10 ** (power % 1):.1f}e{int(power)}"


def choose_scheme(
    ranks: int, *, coded: bool = False, scheme: str | None = None, replication: int | None = None
) -> tuple[Scheme, str]:
    """The scheme for these flags, and a note on any choice made for the user (else empty)."""
    if scheme is not None and scheme not in SCHEMES:
        raise UsageError(f"--scheme must be one of {', '.join(SCHEMES)}, not {scheme!r}")
    if coded and scheme in ("uncoded", "replicated"):
        raise UsageError(f"--coded contradicts --scheme {scheme}, which sends no coded packets; drop one")
    if scheme is None and replication is None:
        return _automatic(ranks) if coded else (Uncoded(ranks, 1), "")
    if replication is not None:
        replication = whole_number("--replication", replication)
    kind = SCHEMES[scheme or ("uncoded" if replication == 1 else "resolvable")]
    fits = kind.replications(ranks)
    note = ""
    if replication is None and fits:
        if issubclass(kind, Resolvable):
            design = _sensible_design(ranks)
            replication = design.replication if design else fits[0]
        else:
            replication = min(2, fits[-1])
        note = "" if kind is Uncoded else f"Chose r={replication}."
    if replication is None or replication not in fits:
        asked = kind.name if replication is None else f"{kind.name} with r={replication}"
        rule = " (it needs ranks = r*q, with r and q at least 2)" if issubclass(kind, Resolvable) else ""
        other = f" With --scheme subsets: {_fitting(Subsets, ranks)}." if kind is not Subsets else ""
        raise UsageError(
            f"{asked} doesn't fit {ranks} rank{'s' * (ranks > 1)}{rule}. "
            f"Replications that fit: {_fitting(kind, ranks)}.{other}"
        )
    chosen = kind(ranks, replication)
    if not can_run(chosen):
        smaller = [plan for plan in runnable(kind, ranks) if plan.replication < replication]
        other_plan = smaller[-1] if smaller else _automatic(ranks)[0]
        raise UsageError(
            f"{chosen} on {ranks} ranks is too large to run: {format_count(chosen.file_count)} files and "
            f"{format_count(chosen.group_count)} groups. One that fits is "
            f"--scheme {other_plan.name} -r {other_plan.replication}; 'fastcdc plan' lists all."
        )
    if coded and chosen.group_size == 2:
        note = f"{note} Nothing is coded: {chosen} has only pairs of ranks, and a coded packet needs a group of 3."
    return chosen, note.lstrip()

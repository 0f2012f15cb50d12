"""Opening data of which each host's directory holds only some: a placement, or an output left in parts."""

import os
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastcdc._errors import FastcdcError, UsageError
from fastcdc._types import Ints
from fastcdc.net.network import Network
from fastcdc.storage.detection import Flags, Format, make_layout
from fastcdc.storage.listing import InputFile, name_order
from fastcdc.storage.manifest import PART_LIST, PLACEMENT, PartList, Placement
from fastcdc.storage.reader import Dataset, Segments

Manifest = TypeVar("Manifest", Placement, PartList)


def _where(net: Network) -> str:
    return f" on rank {net.rank}'s host" if net.size > 1 else ""


def _manifests(net: Network, path: str, kind: type[Manifest], name: str) -> tuple[Manifest, Manifest | None]:
    """Collective. Rank 0's manifest, and this rank's if it has the directory."""
    own = None
    file = os.path.join(path, name)
    if os.path.exists(path):
        with open(_checked(net, file, None).path, "rb") as stream:
            own = kind.decode(stream.read(), file + _where(net))
    first = net.broadcast(own)
    if own and own.id != first.id:
        raise FastcdcError(f"{path}{_where(net)} was made by another run than rank 0's; make the data again")
    return first, own


def _checked(net: Network, path: str, size: int | None) -> InputFile:
    if not os.path.exists(path):
        raise FastcdcError(f"{path} is missing{_where(net)}; make the data again")
    file = InputFile.at(path)
    if size is not None and file.size != size:
        raise FastcdcError(
            f"{path}{_where(net)} is {'truncated' if file.size < size else 'too long'}: "
            f"it has {file.size:,} bytes instead of {size:,}. Make the data again"
        )
    return file


def _deal(net: Network, held: Ints, total: int, describe: Callable[[int], str]) -> Ints:
    """Collective. Give each of `total` items to one of the ranks that hold it; returns this rank's."""
    holdings = net.gather(held)
    shares = []
    if net.rank == 0:
        items = np.concatenate(holdings)
        copies = np.bincount(items, minlength=total)
        if not copies.all():
            raise FastcdcError(
                f"no rank sees {describe(int(copies.argmin()))}. The data is spread over several hosts' "
                "directories: run under mpiexec on all of them"
            )
        ranks = np.repeat(np.arange(net.size), [len(holding) for holding in holdings])
        dealt = ranks[np.argsort(items, kind="stable")][np.cumsum(copies) - copies + np.arange(total) % copies]
        shares = [np.flatnonzero(dealt == rank) for rank in range(net.size)]
    return net.scatter(shares)


def open_placement(net: Network, path: str, flags: Flags, any_ranks: bool) -> Dataset:
    """Collective."""
    first, own = _manifests(net, path, Placement, PLACEMENT)
    scheme, records, placed = first.scheme, first.records, first.format.layout
    if own and (own.scheme, own.records, own.format) != (scheme, records, first.format):
        raise FastcdcError(f"{os.path.join(path, PLACEMENT)}{_where(net)} contradicts rank 0's; make the data again")
    if scheme.ranks != net.size and not any_ranks:
        raise FastcdcError(
            f"{path} was placed for {scheme.ranks} ranks, but this job has {net.size}; "
            f"run with 'mpiexec -n {scheme.ranks}', or place the data again"
        )
    record_size, key_size, key_offset = flags
    if record_size not in (None, placed.record_size):
        raise UsageError(f"{path} was placed as records of {placed.record_size} bytes; drop --record-size")
    layout = make_layout(
        placed.record_size,
        placed.key_size if key_size is None else key_size,
        placed.key_offset if key_offset is None else key_offset,
    )

    bounds = scheme.file_starts(np.arange(scheme.file_count + 1), records)
    counts = np.diff(bounds)
    piece_of, skips = np.full(len(counts), -1), np.zeros_like(counts)
    pieces: list[InputFile] = []
    for name, files in own.pieces.items() if own else ():
        piece_of[files] = len(pieces)
        skips[files] = np.cumsum(counts[files]) - counts[files]
        pieces.append(_checked(net, os.path.join(path, name), int(counts[files].sum()) * layout.record_size))
    held = np.flatnonzero(piece_of >= 0)
    if any_ranks:
        share = _deal(net, held, len(counts), lambda file: f"file {file} of the placement {path}")
    elif (piece_of[scheme.files_of(net.rank)] < 0).any():
        raise FastcdcError(
            f"{path}{_where(net)} {'holds the files of other ranks' if own else 'is missing'}; "
            "give mpiexec the same hosts, in the same order, as when the data was placed"
        )
    else:
        share = scheme.lead_files(net.rank)
    segments = Segments.ordered(bounds[held], counts[held], piece_of[held], skips[held])
    form = Format(layout, first.format.line_ending)
    return Dataset(path, form, records, pieces, segments, (bounds[share], counts[share]), scheme)


def spread_parts(net: Network, path: str) -> tuple[list[int], dict[int, InputFile]] | None:
    """Collective. The sizes of all parts and, by number, those for this rank to read. None if all ranks see all."""
    first, own = _manifests(net, path, PartList, PART_LIST)
    names = sorted(first.sizes, key=name_order)
    paths = [os.path.join(path, name) for name in names]
    held = {
        number: _checked(net, part, first.sizes[name])
        for number, (name, part) in enumerate(zip(names, paths, strict=True))
        if own and os.path.exists(part)
    }
    if all(net.allgather(len(held) == len(names))):
        return None
    share = _deal(net, np.array(list(held), np.int64), len(names), paths.__getitem__)
    return [first.sizes[name] for name in names], {number: held[number] for number in share.tolist()}

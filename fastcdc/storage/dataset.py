"""Opening an input on all ranks, and making sure that they mean the same one."""

import os
import zlib

import numpy as np

from fastcdc._console import Console
from fastcdc._errors import FastcdcError, explain
from fastcdc._types import PathLike
from fastcdc.kernels.layout import MAX_RECORD_SIZE, Layout
from fastcdc.net.network import Network
from fastcdc.storage.detection import Flags, Format, describe_key, make_layout, recognise
from fastcdc.storage.listing import InputFile, check_not_dash, list_parts, refresh
from fastcdc.storage.manifest import PART_LIST, PLACEMENT
from fastcdc.storage.per_host import open_placement, spread_parts
from fastcdc.storage.reader import Dataset as Dataset
from fastcdc.storage.reader import Segments

# Separate copies of an input are compared in this many blocks, evenly spread: in full up to 256 MiB.
_COMPARED_BLOCKS = 256
_BLOCK = 1 << 20
_SHARE_IT = "Put it on a file system that all hosts share, or distribute it with 'fastcdc place'"


def open_dataset(
    net: Network,
    path: PathLike,
    console: Console,
    *,
    record_size: int | None = None,
    key_size: int | None = None,
    key_offset: int | None = None,
    any_ranks: bool = False,
) -> Dataset:
    """Collective. `path` is a file, a directory of parts or a placed directory.

    With `any_ranks`, each rank need only be able to read the dataset's `share`: a placement may be for
    other ranks, and parts may be spread over hosts.
    """
    path = os.fspath(path)
    # Flags that fit no data are refused before any is looked at.
    make_layout(MAX_RECORD_SIZE if record_size is None else record_size, key_size, key_offset)
    flags = record_size, key_size, key_offset
    check_not_dash(path, "input")
    refresh(path)
    manifests = net.broadcast([name for name in (PLACEMENT, PART_LIST) if os.path.exists(os.path.join(path, name))])
    if PLACEMENT in manifests:
        dataset = open_placement(net, path, flags, any_ranks)
    elif manifests and (parts := spread_parts(net, path)):
        if not any_ranks:
            raise FastcdcError(
                f"{path} is spread over hosts that don't share it. Copy its parts into one directory that all "
                "share, or make a placement with 'fastcdc place' or 'fastcdc teragen --scheme uncoded'"
            )
        dataset = _open_spread(net, path, console, flags, *parts)
    else:
        dataset = _open_shared(net, path, console, flags)
    net.cleanup.callback(dataset.close)
    if dataset.layout != Layout():
        console.say(describe_key(path, dataset.layout))
    return dataset


def _open_shared(net: Network, path: str, console: Console, flags: Flags) -> Dataset:
    files = _same_files(net, path)
    form = net.broadcast(recognise(files, console, *flags) if net.rank == 0 else None)
    counts = np.array([file.size for file in files], np.int64) // form.layout.record_size
    records = int(counts.sum())
    first, end = (records * rank // net.size for rank in (net.rank, net.rank + 1))
    segments = Segments.of_whole_files(np.cumsum(counts) - counts, counts)
    return Dataset(path, form, records, files, segments, (np.array([first]), np.array([end - first])))


def _open_spread(
    net: Network, path: str, console: Console, flags: Flags, sizes: list[int], own: dict[int, InputFile]
) -> Dataset:
    files = list(own.values())
    found = recognise(files, console, *flags) if any(file.size for file in files) else None
    forms = [form for form in net.allgather(found) if form] or [Format(make_layout(*flags))]
    if len({form.layout for form in forms}) > 1:
        raise FastcdcError(f"the parts of {path} hold text lines that differ in length; give --record-size")
    counts = np.array(sizes, np.int64) // forms[0].layout.record_size
    share = (np.cumsum(counts) - counts)[list(own)], counts[list(own)]
    return Dataset(path, found or forms[0], int(counts.sum()), files, Segments.of_whole_files(*share), share)


def _same_files(net: Network, path: str) -> list[InputFile]:
    """Collective. This rank's files, which are rank 0's or copies of them."""
    first = net.broadcast(list_parts(path) if net.rank == 0 else None)
    try:
        files = first if net.rank == 0 else list_parts(path)
    except (FastcdcError, OSError) as error:
        cause = explain(error) if os.path.lexists(path) else "it doesn't exist there"
        raise FastcdcError(f"rank 0 sees {path} but rank {net.rank} doesn't ({cause}). {_SHARE_IT}") from error
    different = f"ranks 0 and {net.rank} see {path} differently"
    theirs, ours = ({file.name: f"{file.size:,} bytes" for file in listing} for listing in (first, files))
    for name in theirs | ours:
        if theirs.get(name) != ours.get(name):
            sizes = f"{theirs.get(name, 'missing')} on one and {ours.get(name, 'missing')} on the other"
            raise FastcdcError(f"{different}: {name} is {sizes}. {_SHARE_IT}")
    is_copy = [file[1:] for file in files] != [file[1:] for file in first]
    if any(net.allgather(is_copy)):
        digests = _digests(net, files) if is_copy or net.rank == 0 else {}
        expected = net.broadcast(digests)
        for name, digest in digests.items():
            if digest != expected[name]:
                raise FastcdcError(f"{different}: their copies of {name} hold different bytes. {_SHARE_IT}")
        net.barrier()
    return files


def _digests(net: Network, files: list[InputFile]) -> dict[str, int]:
    stride = max(_BLOCK, sum(file.size for file in files) // _COMPARED_BLOCKS)
    digests = {}
    for file in files:
        digest = zlib.crc32(file.read(max(file.size - 4096, 0), 4096))
        for offset in range(0, file.size, stride):
            digest = zlib.crc32(file.read(offset, _BLOCK), digest)
            net.progress()
        digests[file.name] = digest
    return digests

"""Opening an input on all ranks, and making sure that they mean the same one."""

import os
import zlib

import numpy as np

from fastcdc._console import Console
from fastcdc._errors import FastcdcError, explain
from fastcdc._types import PathLike
from fastcdc.kernels.layout import MAX_RECORD_SIZE
from fastcdc.net.network import Network
from fastcdc.storage.listing import InputFile, list_parts
from fastcdc.storage.reader import Dataset as Dataset
from fastcdc.storage.reader import Segments
from fastcdc.storage.recognition import make_layout, recognise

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
) -> Dataset:
    """Collective. `path` is a file, a directory of parts or a placed directory."""
    path = os.fspath(path)
    # Flags that fit no data are refused before any is looked at.
    make_layout(MAX_RECORD_SIZE if record_size is None else record_size, key_size, key_offset)
    files = _same_files(net, path)
    form = net.broadcast(recognise(files, console, record_size, key_size, key_offset) if net.rank == 0 else None)
    counts = np.array([file.size for file in files], np.int64) // form.layout.record_size
    segments = Segments.ordered(np.cumsum(counts) - counts, counts, np.arange(len(files)), np.zeros_like(counts))
    dataset = Dataset(path, form, int(counts.sum()), files, segments)
    net.cleanup.callback(dataset.close)
    return dataset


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

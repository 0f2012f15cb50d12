"""Making a placement: which rank writes which of a scheme's files, and how the records get there."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from fastcdc._console import Console
from fastcdc._types import Bytes, Ints, PathLike
from fastcdc._units import format_size
from fastcdc.coding.schemes import NONE, Scheme, scattered
from fastcdc.kernels.fingerprints import Tally
from fastcdc.net.network import Network, Request, Tag
from fastcdc.storage.detection import Format
from fastcdc.storage.manifest import PLACEMENT, Placement
from fastcdc.storage.output import prepare_output
from fastcdc.storage.reader import Dataset

# Records travel in rounds of this many bytes; a rank runs at most a few rounds ahead of those it sends to.
ROUND_BYTES = 2 << 20
_ROUNDS_AHEAD = 4


def piece_name(rank: int) -> str:
    return f"piece-{rank:05}"


def choose_writers(scheme: Scheme, keepers: list[int]) -> Ints:
    """For each file, one of its holders from each directory, ascending and padded with `scheme.ranks`."""
    files = np.arange(scheme.file_count)
    # Holders that share a directory take turns, by a hash, since the file number repeats in step with the design.
    turns = (scattered(files)[:, None] + np.arange(scheme.replication)) % scheme.replication
    holders = np.take_along_axis(scheme.holders(files), turns, axis=1)
    holders[holders == NONE] = scheme.ranks
    directories = np.array([*keepers, scheme.ranks])[holders]
    order = np.argsort(directories, axis=1, kind="stable")
    is_first = np.diff(np.take_along_axis(directories, order, axis=1), axis=1, prepend=-1) != 0
    return np.sort(np.where(is_first, np.take_along_axis(holders, order, axis=1), scheme.ranks), axis=1)


class PlacementWriter:
    """Each rank writes one piece: its files, ascending, less those that another rank in its directory writes."""

    def __init__(
        self,
        net: Network,
        path: PathLike,
        scheme: Scheme,
        records: int,
        form: Format,
        *,
        overwrite: bool,
        sync: bool,
        inputs: Iterable[PathLike] = (),
    ) -> None:
        """Collective."""
        self._net = net
        self._scheme = scheme
        self._record_size = form.layout.record_size
        # Each record is stored at least once, so this refuses an absurd size before any table is made.
        self.output = prepare_output(
            net, path, size=records * self._record_size, overwrite=overwrite, sync=sync, inputs=inputs
        )
        self._bounds = scheme.file_starts(np.arange(scheme.file_count + 1), records)
        #: Whoever fills this rank's piece adds every record to it.
        self.tally = Tally(self._bounds, self._record_size)
        self._writers = choose_writers(scheme, self.output.keepers)
        counts = np.diff(self._bounds)

        neighbours = [rank for rank, keeper in enumerate(self.output.keepers) if keeper == net.rank]
        pieces = {piece_name(rank): self._files_of(rank).tolist() for rank in neighbours}
        self.output.require_space(sum(int(counts[files].sum()) for files in pieces.values()) * self._record_size)
        if self.output.is_keeper:
            self.output.add_file(PLACEMENT, Placement(self.output.job_id, scheme, records, form, pieces).encode())

        files = self._files_of(net.rank)
        #: The first record and the count of each file in this rank's piece.
        self.runs: list[tuple[int, int]] = list(zip(self._bounds[files].tolist(), counts[files].tolist(), strict=True))

    def __str__(self) -> str:
        stored = (self._writers < self._net.size).sum(axis=1) @ np.diff(self._bounds) * float(self._record_size)
        directories = len(set(self.output.keepers))
        where = "one directory" if directories == 1 else f"{directories} directories"
        return (
            f"for {self._net.size} rank{'s' * (self._net.size > 1)}, {self._scheme}: {format_size(stored)} in {where}"
        )

    def commit(self) -> None:
        """Collective."""
        self.output.commit()

    def _files_of(self, rank: int) -> Ints:
        return np.flatnonzero((self._writers == rank).any(axis=1))

    def relay(self, source: Dataset | None, console: Console) -> None:
        """Collective. Fill the pieces from rank 0's `source`.

        Each file passes from writer to writer in order of rank, so rank 0's link carries the data only once.
        """
        net, width, records = self._net, self._record_size, int(self._bounds[-1])
        piece = self.output.open_part(piece_name(net.rank), 0, sum(count for _, count in self.runs) * width)
        writes = (self._writers == net.rank).any(axis=1)
        senders = np.where(self._writers < net.rank, self._writers, 0).max(axis=1)
        receivers = np.where(self._writers > net.rank, self._writers, net.size).min(axis=1)
        step = max(ROUND_BYTES // width, 1)
        sending: deque[list[Request]] = deque()
        for start in range(0, records, step):
            end = min(start + step, records)
            files = np.arange(np.searchsorted(self._bounds, start, "right") - 1, np.searchsorted(self._bounds, end))
            files = files if source else files[writes[files]]
            sizes = (np.minimum(self._bounds[files + 1], end) - np.maximum(self._bounds[files], start)) * width
            if source:
                block = np.empty((end - start) * width, np.uint8)
                source.read(np.array([start]), np.array([end - start]), block)
                held = _cut(block, files, sizes)
            else:
                held = self._receive(files, sizes, senders[files])
            sending.append(
                [
                    net.send(peer, Tag.PACKETS, _join(held, files[receivers[files] == peer]), synchronous=True)
                    for peer in sorted(set(receivers[files].tolist()) - {net.size})
                ]
            )
            if writes[files].any():
                piece.write(piece.written, _join(held, files[writes[files]]))
            if len(sending) > _ROUNDS_AHEAD:
                net.wait(sending.popleft())
            net.progress()
            console.progress("placing", end, records)
        net.wait(request for requests in sending for request in requests)

    def _receive(self, files: Ints, sizes: Ints, senders: Ints) -> dict[int, Bytes]:
        held: dict[int, Bytes] = {}
        requests = []
        for peer in set(senders.tolist()):
            message = np.empty(sizes[senders == peer].sum(), np.uint8)
            requests.append(self._net.receive(peer, Tag.PACKETS, message))
            held |= _cut(message, files[senders == peer], sizes[senders == peer])
        self._net.wait(requests)
        return held


def _cut(data: Bytes, files: Ints, sizes: Ints) -> dict[int, Bytes]:
    return dict(zip(files.tolist(), np.split(data, np.cumsum(sizes)[:-1]), strict=True))


def _join(held: dict[int, Bytes], files: Ints) -> Bytes:
    return held[files[0]] if len(files) == 1 else np.concatenate([held[file] for file in files.tolist()])

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastcdc._types import Bytes, Ints
from fastcdc.kernels.layout import Layout

MAX_BUCKETS: int
TAG_SIZE: int

class Splitters:
    @property
    def buckets(self) -> int: ...
    def __init__(self, layout: Layout, keys: Bytes, positions: Ints) -> None: ...
    def classify(
        self, data: Bytes, offsets: Ints, counts: Ints, positions: Ints, histogram: Ints
    ) -> NDArray[np.uint16]: ...
    def scatter(
        self,
        data: Bytes,
        offsets: Ints,
        counts: Ints,
        tags: Ints | None,
        buckets: NDArray[np.uint16],
        cursors: Ints,
        out: Bytes,
    ) -> None: ...

class Partitioner:
    @property
    def written(self) -> int: ...
    def __init__(
        self,
        splitters: Splitters,
        data: Bytes,
        offsets: Ints,
        counts: Ints,
        positions: Ints,
        keep: NDArray[Any],
        sizes: Ints,
        out: Bytes,
    ) -> None: ...
    def advance(self, segments: int) -> None: ...

class Dealer:
    @property
    def histogram(self) -> Ints: ...
    def __init__(self, splitters: Splitters, position: int, records: int, remember: bool = True) -> None: ...
    def count(self, piece: Bytes) -> None: ...
    def aim(self, cursors: Ints, out: Bytes) -> None: ...
    def deal(self, piece: Bytes) -> None: ...

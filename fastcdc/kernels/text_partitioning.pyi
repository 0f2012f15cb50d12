from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from fastcdc._types import Bytes, Ints
from fastcdc.kernels.text_order import TextOrder

class TextSplitters:
    buckets: int
    def __init__(self, order: TextOrder, keys: list[bytes], positions: Ints) -> None: ...

class RunBuilder:
    def classify(
        self, splitters: TextSplitters, segments: Iterable[tuple[Bytes, Ints, Ints, Ints, Ints | None]]
    ) -> tuple[Ints, Ints, int]: ...
    def scatter(self, starts: Ints, run: Bytes) -> None: ...

class TextPartitioner:
    def __init__(
        self,
        splitters: TextSplitters,
        data: Bytes,
        offsets: Ints,
        sizes: Ints,
        positions: Ints,
        keep: NDArray[Any],
        chunk_sizes: Ints,
        out: Bytes,
    ) -> None: ...
    def advance(self, count: int) -> None: ...

import numpy as np
from numpy.typing import NDArray

from fastcdc._types import Bytes, Ints

class Tally:
    checksums: NDArray[np.uint64]
    units: NDArray[np.uint64]
    def __init__(self, bounds: Ints, unit: int, cut: bool = True) -> None: ...
    def add(self, start: int, data: Bytes) -> None: ...
    def add_ranges(self, starts: Ints, counts: Ints, data: Bytes) -> None: ...

"""Type names shared by all layers."""

import os
from typing import TypeAlias

import numpy as np

Bytes: TypeAlias = np.ndarray[tuple[int, ...], np.dtype[np.uint8]]
Ints: TypeAlias = np.ndarray[tuple[int, ...], np.dtype[np.int64]]
PathLike: TypeAlias = str | os.PathLike[str]

"""The operands of the products: .npy files, arrays or seeded random numbers."""

import math
import os
import tokenize
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fastcdc._errors import FastcdcError, UsageError
from fastcdc._types import PathLike
from fastcdc.kernels.synthetic import fill_block
from fastcdc.mapreduce.replicas import fingerprint
from fastcdc.mapreduce.serialization import PARSING

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

_SUPPORTED = "float32, float64 or an integer type"


@dataclass(frozen=True)
class Synthetic:
    """A stack of matrices that depends on `key` alone: floats in [-1, 1), or integers of up to two digits."""

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    key: int

    def __getitem__(self, block: tuple[int, slice, slice]) -> Array:
        job, (_, height, width) = block[0], self.shape
        rows, columns = range(height)[block[1]], range(width)[block[2]]
        out = np.empty((len(rows), len(columns)))
        fill_block(out, self.key, (job * height + rows.start) * width + columns.start, width)
        if self.dtype.kind != "f":
            out = (out + 1) * 50 if self.dtype.kind == "u" else out * 99
        return out.astype(self.dtype, copy=False)


#: Of shape (J, m, n). The vectors are such a stack too, with m = 1.
Stack: TypeAlias = Array | Synthetic


def _is_supported(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" or (dtype.kind == "f" and dtype.itemsize in (4, 8))


def synthetic_operands(shape: Sequence[int], dtype: str, seed: int) -> tuple[Synthetic, Synthetic]:
    is_whole = all(isinstance(size, int | np.integer) and size >= 0 for size in shape)
    if len(shape) != 3 or not is_whole or math.prod(max(int(size), 1) for size in shape) >= 1 << 60:
        raise UsageError(f"--synthetic needs three sizes J,M,N, like 4,6000,90, with a product below 2**60: {shape}")
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if not _is_supported(kind):
        raise UsageError(f"--dtype must be {_SUPPORTED} like int32, not {dtype!r}")
    jobs, rows, columns = map(int, shape)
    first, second = divmod(fingerprint([str(seed).encode()]), 1 << 64)
    return Synthetic((jobs, rows, columns), kind, first), Synthetic((jobs, 1, columns), kind, second)


def _open(operand: PathLike | Array, role: str) -> tuple[Array, str]:
    """The array and its name for messages."""
    if isinstance(operand, str | os.PathLike):
        name = os.fspath(operand)
        if os.path.exists(name) and not os.path.isfile(name):
            raise FastcdcError(f"{name} can't be memory-mapped: it is no regular file. Name a .npy file")
        try:
            with PARSING:
                array = np.asarray(np.lib.format.open_memmap(name, mode="r"))
        except (ValueError, OverflowError, SyntaxError, tokenize.TokenError) as error:
            raise FastcdcError(
                f"{name} isn't a whole .npy file of numbers ({error}); write it with numpy.save, not as .npz or text"
            ) from None
    else:
        array, name = np.asarray(operand), role
    if not _is_supported(array.dtype):
        raise FastcdcError(f"{name} holds {array.dtype}; convert it to {_SUPPORTED}")
    return array, name


def open_operands(matrices: PathLike | Array, vectors: PathLike | Array) -> tuple[Array, Array]:
    (a, a_name), (b, b_name) = _open(matrices, "A"), _open(vectors, "B")
    if a.ndim != 3 or b.shape != (a.shape[0], a.shape[2]):
        hint = "; for one product, use A[None] and B[None]" if (a.ndim, b.ndim) == (2, 1) else ""
        raise FastcdcError(
            f"{a_name} has shape {a.shape} and {b_name} has {b.shape}, but they must be (J, m, n) and (J, n){hint}"
        )
    return a, b[:, None, :]

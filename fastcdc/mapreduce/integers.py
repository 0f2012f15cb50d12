"""Sums that don't overflow unnoticed.

A Python integer reaches users' functions as a NumPy scalar, like any number. Where 64 bits aren't enough for
the arithmetic that follows, it stays a Python integer, which is exact.
"""

from collections.abc import Callable

import numpy as np

from fastcdc.mapreduce.serialization import BadValueError, Value, fits_64_bits


def as_numpy(value: Value) -> Value:
    return np.asarray(value)[()] if type(value) is int and fits_64_bits(value) else value


def ready_to_sum(values: list[Value]) -> list[Value]:
    """One reduce function's values."""
    if sum(abs(value) for value in values if type(value) is int) >= 1 << 63:
        return values
    return [as_numpy(value) for value in values]


def call_exactly(function: Callable[[Value, Value], Value], first: Value, second: Value) -> Value:
    """Call a user's aggregate. If it overflows on two Python integers as NumPy's, it gets them as they are."""
    if type(first) is not int or type(second) is not int:
        return function(as_numpy(first), as_numpy(second))
    if max(abs(first), abs(second)) >= 1 << 63:
        return function(first, second)
    try:
        with np.errstate(over="raise"):
            result = function(np.int64(first), np.int64(second))
    except FloatingPointError:
        return function(first, second)
    return int(result) if type(result) is np.int64 else result


def check_common_type(first: Value, second: Value) -> None:
    if first.dtype.kind in "iu" and second.dtype.kind in "iu" and np.result_type(first.dtype, second.dtype).kind == "f":
        raise BadValueError(
            f"NumPy would round {first.dtype} and {second.dtype} values to floats; use one of the types"
        )


def checked_sum(first: Value, second: Value) -> Value:
    """Of two NumPy values, by element."""
    total = np.add(first, second)
    # Adding a negative number must give less, and adding any other must not.
    if total.dtype.kind in "iu" and np.any((total < first) != (second < 0)):
        raise BadValueError(
            f"the sum overflows {total.dtype}; map to a wider type, to floats or to Python integers. "
            "For a sum that wraps around, pass numpy.add as the aggregate"
        )
    return total

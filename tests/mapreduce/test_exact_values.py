"""Values that NumPy would wrap, round or strip without a word."""

import math
import operator

import numpy as np
import pytest
from helpers import on_threads

from fastcdc import FastcdcError, UsageError, aggregate_jobs, map_reduce


def aggregate(values, how="sum", ranks=1):
    def rank_main(comm):
        return aggregate_jobs([values], lambda _, value: [value], how, functions=1, coded=ranks > 2, comm=comm)

    return on_threads(ranks, rank_main)[0].values[0][0]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("values", [[2**62] * 3, [-(2**63)] * 7, [2**63 + 1, -3, 2**63 + 3], [2**62, 2**62, -(2**62)]])
def test_python_integers_are_exact(values, ranks):
    for how, oracle in (("sum", sum), ("max", max), (operator.add, sum), (operator.mul, math.prod)):
        assert int(aggregate(values, how, ranks)) == oracle(values)
    summed = on_threads(
        ranks, lambda comm: map_reduce(values, lambda n: [n], lambda _, v: sum(v), functions=1, comm=comm)
    )
    assert int(summed[0].values[0]) == sum(values)


def test_usual_integers_arrive_as_numpy_scalars():
    assert type(aggregate([1, 2])) is type(aggregate([1, 2], lambda a, b: a.item() + b.item())) is np.int64
    assert map_reduce([1, 2], lambda n: [n], lambda _, v: set(map(type, v)), functions=1).values == {0: {np.int64}}


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "i8", "u8"])
def test_numpy_sums_are_right_or_refused(dtype):
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    for first, second in ((most, 1), (most, 0), (most, most), (least, most), (least, least), (least, -(least < 0))):
        values = [np.array([0, first], dtype), np.array([0, second], dtype)]
        if least <= first + second <= most:
            assert aggregate(values).tolist() == [0, first + second]
        else:
            with pytest.raises(FastcdcError, match=r"overflows u?int.*numpy\.add"):
                aggregate(values)
            assert aggregate(values, np.add).tolist() == (values[0] + values[1]).tolist()


class Column(np.ma.MaskedArray):
    pass


class Metres(np.ndarray):
    def __array_finalize__(self, _):
        self.unit = "m"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([np.uint64(2**63 + 1), np.int64(2)], "round uint64 and int64"),
        ([np.array(["a"]), np.array(["b"])], "no sum of bytes or text"),
        ([Column([1], [True])], "mask"),
        ([np.ones(1).view(Metres)], "Metres would lose"),
    ],
)
def test_what_would_be_lost_is_refused(values, message):
    with pytest.raises(FastcdcError, match=message):
        aggregate(values)


class Series:
    """Like pandas' after sorting: indexed by labels that are no longer in order."""

    def __len__(self):
        return 2

    def __getitem__(self, label):
        return "ba"[label]

    def keys(self):
        return [1, 0]


@pytest.mark.parametrize("inputs", [bytearray(b"ab"), Series()])
def test_what_only_looks_like_a_list(inputs):
    with pytest.raises(UsageError, match="list"):
        map_reduce(inputs, lambda _: [b""], lambda *_: 0, functions=1)

"""Jobs over keys, in memory and beyond it, against plain Python."""

import enum
import os
import random
import tracemalloc
from collections import Counter, OrderedDict, defaultdict, namedtuple

import numpy as np
import pytest
from helpers import on_threads
from scheme_tables import MIXED, random_table

from fastcdc import FastcdcError, UsageError, aggregate_jobs, map_reduce
from fastcdc.mapreduce import by_key, spool, waves
from fastcdc.mapreduce.by_key import map_reduce_by_key


def keep(_, values):
    return values


def run(ranks, inputs, map=iter, reduce=keep, **options):
    return on_threads(ranks, lambda comm: map_reduce_by_key(inputs, map, reduce, comm=comm, **options))[0]


def grouped(inputs):
    groups = defaultdict(list)
    for pairs in inputs:
        for key, value in pairs:
            groups[key].append(value)
    return groups


PLANS = [
    (1, {}),
    (3, {}),
    (6, {"coded": True}),
    (4, {"scheme": "subsets", "replication": 2}),
    (4, {"scheme": "replicated", "replication": 2, "schedule": "serial"}),
    (7, {"scheme": "flcd", "replication": 3}),
    (4, {"scheme_file": MIXED}),
    (5, {"scheme_file": random_table(1, 5, 7)}),
]


@pytest.mark.parametrize("memory", [None, "400k", pytest.param("100k", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(("ranks", "options"), PLANS)
def test_values_come_in_input_order(monkeypatch, tmp_path, ranks, options, memory):
    monkeypatch.setattr(by_key, "_BATCH_BYTES", 9000)
    monkeypatch.setattr(waves, "_BLOCK_BYTES", 5000)
    monkeypatch.setattr(spool, "_READ_BYTES", 3000)
    chooser = random.Random(ranks)
    keys = ["hot"] * 20 + [*range(40), *((n, "x") for n in range(9)), b"hot", ""]
    inputs = [
        [(chooser.choice(keys), chooser.randbytes(chooser.choice([0, 9, 90, 3500]))) for _ in range(count)]
        for count in chooser.choices([0, 1, 9, 50], k=31)
    ]
    assert run(ranks, inputs, memory=memory, tmp=tmp_path, threads=2, **options).values == grouped(inputs)

    def numbered(pairs):
        return {n * n: value for n, (_, value) in enumerate(pairs[:9])}

    result = on_threads(
        ranks, lambda comm: map_reduce(inputs, numbered, keep, functions=70, memory=memory, comm=comm, **options)
    )[0]
    expected = grouped(numbered(pairs).items() for pairs in inputs)
    assert list(result.values.items()) == [(function, expected[function]) for function in range(70)]
    assert not os.listdir(tmp_path)


VALUES = [
    *("", "año\udc80", b"\0", 0, -1, 2**64, -(2**200), True, None, 1.5, -0.0, float("inf"), (), [], {}),
    (1, [2, (3, ())], {"b": (None,), (1, "a"): 2.0, 7: b""}),
    [("a", np.arange(6, dtype=">i2").reshape(2, 3).T), np.float32(2), np.float64(2), np.int8(2), np.bool_(1)],
    np.array([(1, 2.5)], [("a", "u1"), ("b", "f8")]),
    np.array(3),
    np.array(["a", "語"]),
    list(range(70_000)),
]


def test_values_come_back_as_the_types_that_they_were():
    result = run(3, [[(number, value)] * 2 for number, value in enumerate(VALUES)], coded=True)
    assert repr(list(result.values.values())) == repr([[value] * 2 for value in VALUES])
    assert [type(value) for value in result.values[16][0][1:]] == [np.float32, np.float64, np.int8, np.bool_]


def test_keys_that_python_finds_equal_are_one_key_and_others_are_not():
    colour, point = enum.Enum("Colour", {"RED": "a"}, type=str), namedtuple("Point", "x y")
    same = [[1, np.int8(1), np.uint64(1)], ["a", np.str_("a"), colour.RED], [(1, "a"), point(np.int64(1), "a")]]
    keys = [*(key for some in same for key in some), "1", b"a", (1,), ((1,),), 2**70, ("a", 1)]
    values = run(3, [[(key, 0)] for key in keys], reduce=lambda _, values: len(values)).values
    assert values == Counter(keys)
    assert repr(list(values)) == repr([1, 2**70, "1", "a", b"a", (1,), (1, "a"), ("a", 1), ((1,),)])


def test_keys_with_one_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(by_key, "_label", lambda _: 5)
    inputs = [[(n % 7, bytes(n)) for n in range(400)]] * 3
    assert run(2, inputs, memory="100k").values == grouped(inputs)


@pytest.mark.parametrize("key", [int, lambda n: n * 4096, "user{:06}".format, lambda n: (n // 50, n % 50)])
def test_keys_spread_evenly(key):
    inputs = [[(key(n), 0) for n in range(2400)]]
    results = on_threads(4, lambda comm: map_reduce_by_key(inputs, iter, keep, gather=False, comm=comm))
    assert all(520 < len(result.values) < 680 for result in results)


def test_a_value_is_taken_as_it_is_when_yielded():
    def reusing(_):
        row = [0]
        for row[0] in range(3):
            yield "key", row

    assert run(1, [0], reusing).values == {"key": [[0], [1], [2]]}


def test_a_combiner_keeps_the_result_and_cuts_the_traffic():
    inputs = [[(n % 5, f"{part}.{n} ") for n in range(300)] for part in range(8)]
    joined = {key: "".join(values) for key, values in grouped(inputs).items()}
    assert run(6, inputs, reduce=(join := lambda _, v: "".join(v)), combine=join, coded=True).values == joined
    ones = [[(key, 1) for key, _ in pairs] for pairs in inputs]
    plain, combined = (run(3, ones, reduce=lambda _, v: sum(v), combine=how) for how in (None, lambda _, v: sum(v)))
    assert plain.values == combined.values == dict.fromkeys(range(5), 480)
    assert combined.report["bytes_sent"] < plain.report["bytes_sent"] / 4


def test_waves_keep_the_formulas_load():
    def job(comm):
        values = np.zeros((6, 200))
        return map_reduce(range(80), lambda _: values, keep, functions=6, coded=True, memory="200k", comm=comm)

    assert on_threads(6, job)[0].report["load"]["measured"] == pytest.approx(1 / 4, rel=0.01)


@pytest.mark.parametrize("inputs", [1, 100])
def test_memory_stays_within_the_cap(monkeypatch, inputs):
    monkeypatch.setattr(by_key, "_BATCH_BYTES", 200_000)

    def pairs(part):
        return ((n % 500, bytes(40_000)) for n in range(part, 2000, inputs))

    tracemalloc.start()
    try:
        result = run(1, range(inputs), pairs, lambda _, values: sum(map(len, values)), memory="8M")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.values == dict.fromkeys(range(500), 160_000)
    assert peak < 20e6 < 80e6 <= result.report["data_bytes"]


def test_replicas_that_differ_in_a_late_wave_are_named():
    def job(comm):
        def pairs(n):
            yield n, (bytes(9000), n == 39 and comm.rank)

        map_reduce_by_key(range(40), pairs, keep, coded=True, memory="100k", comm=comm)

    with pytest.raises(FastcdcError, match=r'inputs\[39\].*state that differs between ranks.*gather="all"') as caught:
        on_threads(6, job)
    assert "uncoded" not in str(caught.value)


def test_every_rank_can_get_the_result():
    def jobs(comm):
        options = {"gather": "all", "coded": True, "comm": comm}
        return (
            map_reduce_by_key(["a", "b", "a"], lambda word: {word: 1}, keep, **options).values,
            map_reduce([1, 2], lambda n: [n, -n], keep, functions=2, **options).values,
            aggregate_jobs([[1, 2], [3]], lambda _, n: [n, -n], functions=2, **options).values,
        )

    expected = {"a": [1, 1], "b": [1]}, {0: [1, 2], 1: [-1, -2]}, [{0: 3, 1: -3}, {0: 3, 1: -3}]
    assert on_threads(3, jobs) == [expected] * 3


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned NoneType"),
        (["ab"], "gave 'ab'; yield"),
        ([(1, 2, 3)], "yield .key, value. pairs"),
        (((1, 2), (3, 4)), "one pair or two"),
        ([(1.0, 0)], "keys must be .* not float"),
        ([(1, 0), (True, 0)], "not bool"),
        ([((1, None), 0)], "not NoneType"),
        ([([1], 0)], "use a tuple"),
        ([(1, [{2}])], "not set; .*sorted"),
        ([(1, OrderedDict())], r"call dict\(\)"),
        ([(1, np.ma.masked_array([1], [True]))], "mask"),
        ([(1, np.zeros(1, "i4,i4").view(np.recarray))], "recarray would come back as a plain array"),
        ([(1, np.zeros((1, 1)).view(np.matrix))], "matrix would come back as a plain array"),
        ([(1, np.array([None]))], "Python objects"),
    ],
)
def test_what_a_map_may_not_give(returned, message):
    with pytest.raises(FastcdcError, match=rf"^map of inputs\[0\] \(7\) on rank 0: .*{message}"):
        run(1, [7], lambda _: returned)


@pytest.mark.parametrize(
    ("failing", "named"), [("map", r"inputs\[0\] .*"), ("combine", "key 'k'"), ("reduce", "key 'k'")]
)
def test_an_exception_names_the_call(failing, named):
    with pytest.raises(FastcdcError, match=rf"^{failing} of {named} on rank \d raised ZeroDivisionError") as caught:
        run(2, [[("k", 1)] * 2], **{failing: lambda *_: 1 / 0})
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("options", [{"gather": "everyone"}, {"memory": 256}, {"memory": "lots"}, {"combine": "sum"}])
def test_wrong_arguments(options):
    with pytest.raises(UsageError):
        run(1, [], **options)


def test_a_missing_tmp_is_refused_before_any_work(tmp_path):
    with pytest.raises(FastcdcError, match="is not a directory"):
        run(1, [0], lambda _: 1 / 0, tmp=tmp_path / "absent")

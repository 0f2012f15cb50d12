"""Users' own MapReduce jobs."""

import csv
import json
import re
from collections import deque
from pathlib import Path

import numpy as np
import pytest
from helpers import on_threads, run_python

from fastcdc import FastcdcError, UsageError, map_reduce
from fastcdc.mapreduce import intermediate
from fastcdc.mapreduce.serialization import pack_value, unpack_value

SCHEMES = [(1, "uncoded", 1), (5, "uncoded", 1), (6, "replicated", 3), (6, "resolvable", 3), (8, "resolvable", 4)]
SCHEMES += [(4, "resolvable", 2), (5, "subsets", 2)]


def keep(function, values):
    return function, values


def run(ranks, inputs, map, reduce=keep, **options):
    return on_threads(ranks, lambda comm: map_reduce(inputs, map, reduce, comm=comm, **options))[0]


@pytest.mark.parametrize(("ranks", "scheme", "replication"), SCHEMES)
@pytest.mark.parametrize(("count", "functions"), [(0, 2), (3, 1), (23, 17)])
def test_reducers_get_their_values_in_input_order(ranks, scheme, replication, count, functions, monkeypatch):
    monkeypatch.setattr(intermediate, "ROUND_BYTES", 20_000)
    random = np.random.default_rng([ranks, count])
    inputs = [
        [random.bytes(random.choice([0, 1, 30, 2000])) if random.random() < 0.8 else None for _ in range(functions)]
        for _ in range(count)
    ]
    result = run(ranks, inputs, list, functions=functions, scheme=scheme, replication=replication, threads=2)
    expected = {q: (q, [row[q] for row in inputs if row[q] is not None]) for q in range(functions)}
    assert list(result.values.items()) == list(expected.items())


@pytest.mark.parametrize(("ranks", "scheme", "replication"), SCHEMES)
def test_equal_values_give_the_formulas_load(ranks, scheme, replication):
    values = np.zeros((2 * ranks, 50))
    report = run(ranks, range(40), lambda _: values, functions=2 * ranks, scheme=scheme, replication=replication).report
    gain = {"resolvable": replication - 1, "subsets": replication}.get(scheme, 1)
    assert report["load"]["measured"] == pytest.approx((1 - replication / ranks) / gain, rel=1e-3)


ARRAYS = [
    np.empty((0, 3), np.float32),
    np.arange(12).reshape(3, 4).T,
    np.arange(9, dtype=">i2")[::2],
    np.array(["año", "語"]),
    np.array([b"a\0b", b""]),
    np.array(["2020-01-02"], "datetime64[D]"),
    np.array([(1, [2.5, 3])], np.dtype([("a", "u1"), ("b", "f8", 2)], align=True)),
    np.array([np.nan, -0.0, 1j]),
    np.float32(1.5),
]


def test_arrays_keep_dtype_shape_and_bytes():
    result = run(6, range(4), lambda _: ARRAYS, functions=len(ARRAYS), coded=True)
    for (_, values), sent in zip(result.values.values(), ARRAYS, strict=True):
        assert len(values) == 4
        for value in values:
            assert (type(value), value.dtype, value.shape) == (type(sent), sent.dtype, sent.shape)
            np.testing.assert_array_equal(value, sent)


def test_padding_between_fields_is_not_sent():
    dtype = np.dtype([("a", "u1"), ("b", "i8")], align=True)
    clean, dirty = np.zeros(2, dtype), np.full(32, 255, np.uint8).view(dtype)
    dirty["a"] = dirty["b"] = 0
    assert pack_value(clean) == pack_value(dirty)


def test_values_arrive_aligned_and_writable():
    value = unpack_value(pack_value(np.ones(3)))
    assert value.flags.aligned and value.flags.writeable


def test_coded_picks_a_design_that_the_inputs_fill():
    report = run(12, range(20), lambda _: [b"x"], functions=1, coded=True).report
    assert (report["scheme"], report["replication"]) == ("resolvable", 3)


def test_results_can_stay_on_their_reducers(tmp_path):
    options = {"functions": 3, "gather": False, "report": tmp_path / "report.json"}
    results = on_threads(
        2, lambda comm: map_reduce([5, 6], lambda n: {2: n}, lambda _, v: sum(v), comm=comm, **options)
    )
    assert [result.values for result in results] == [{0: 0, 2: 11}, {1: 0}]
    assert json.loads(options["report"].read_text()) == results[1].report


def test_the_report_never_replaces_an_input(tmp_path):
    (path := tmp_path / "input").write_text("precious")
    with pytest.raises(FastcdcError, match="is the input"):
        run(1, [path], lambda _: [b""], functions=1, report=path)
    assert path.read_text() == "precious"


@pytest.mark.parametrize("scheme", ["replicated", "resolvable"])
@pytest.mark.parametrize("odd", [{0: b"b"}, {0: b"aa"}, {1: b"a"}, {0: np.uint8(97)}, {}])
@pytest.mark.parametrize(("culprit", "ranks"), [(0, "0 and 3"), (5, "0 and 5")])
def test_replicas_that_differ_are_named(scheme, odd, culprit, ranks):
    def rank_main(comm):
        def map(name):
            return odd if (name, comm.rank) == ("x.txt", culprit) else {0: b"a"}

        map_reduce(["w.txt", "x.txt", "y.txt", "z.txt"], map, keep, functions=6, scheme=scheme, comm=comm)

    (message,) = set(map(str, on_threads(6, rank_main, errors=True)))
    assert f"mapping inputs[1] ('x.txt') gave different bytes on ranks {ranks}" in message


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ([b""], "1 values for 2 reduce functions"),
        (None, "returned NoneType"),
        (b"ab", "returned bytes"),
        ({b"a", b"b"}, "returned set"),
        ({2: b""}, "key 2"),
        ({"word": b""}, "key 'word'"),
        (["a", "b"], r"not str; call its encode\(\)"),
        ([[1], [2]], "not list"),
        ([1 << 70, 0], "beyond 64 bits"),
        ([np.ma.masked_array([1], [True]), 0], "mask"),
    ],
)
def test_what_a_map_may_not_return(outputs, message):
    with pytest.raises(FastcdcError, match=rf"map of inputs\[0\] \(7\) on rank 0: .*{message}"):
        run(1, [7], lambda _: outputs, functions=2)


@pytest.mark.parametrize(("inputs", "functions"), [({1, 2}, 1), (iter([1]), 1), ("ab", 1), ([1], 0), ([1], 1.5)])
def test_wrong_arguments(inputs, functions):
    with pytest.raises(UsageError, match="must be"):
        run(1, inputs, lambda _: [b""], functions=functions)


@pytest.mark.parametrize(
    "inputs",
    [
        ["a", "b"],
        [b"a", b"b"],
        [1, 2],
        [("a", 0), ("a", 9)],
        np.array(["a", "b"]),
        np.arange(2),
        np.eye(2, dtype="u1"),
        range(2),
    ],
)
def test_ranks_that_list_the_inputs_in_different_orders(inputs):
    with pytest.raises(UsageError, match="ranks 0 and 1 differ in inputs"):
        on_threads(2, lambda comm: map_reduce(inputs[:: 1 - 2 * comm.rank], list, keep, functions=1, comm=comm))


def test_ranks_with_different_queues_of_inputs():
    with pytest.raises(UsageError, match="ranks 0 and 1 differ in inputs"):
        on_threads(2, lambda comm: map_reduce(deque([comm.rank]), list, keep, functions=1, comm=comm))


@pytest.mark.skipif(np.finfo(np.longdouble).nmant != 63, reason="only x86's long double has padding")
@pytest.mark.parametrize("dtype", ["g", "G", [("a", "u1"), ("b", "g", 2)]])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_the_padding_of_a_long_double_may_differ_between_replicas(dtype, shape):
    def rank_main(comm):
        value = np.full(shape, 7, dtype)
        numbers = value["b"] if value.dtype.names else value
        numbers[..., None].view(np.uint8)[..., -1] = comm.rank
        return map_reduce(range(3), lambda _: [value], keep, functions=1, coded=True, comm=comm).values

    _, values = on_threads(3, rank_main)[0][0]
    assert len(values) == 3
    assert all(np.array_equal(value, np.full(shape, 7, dtype)) for value in values)


@pytest.mark.mpi
@pytest.mark.parametrize("failing", ["map", "reduce"])
def test_an_exception_ends_all_ranks_and_shows_its_traceback_once(tmp_path, failing):
    functions = {"map": "lambda _: [b''] * 3", "reduce": "lambda *_: 0", failing: "broken"}
    script = tmp_path / "job.py"
    script.write_text(
        "import fastcdc\n"
        "def broken(*_):\n"
        "    return 1 / 0\n"
        f"fastcdc.map_reduce(range(9), {functions['map']}, {functions['reduce']}, functions=3, coded=True)\n"
    )
    done = run_python(script, ranks=3, status=1, timeout=60)
    assert done.stderr.count("line 3, in broken") == 1
    assert len(re.findall(rf"{failing} of .* on rank \d raised ZeroDivisionError", done.stderr)) == 1


@pytest.mark.mpi
def test_every_rank_can_catch_the_error_and_later_ones_still_show():
    script = (
        "import fastcdc, os\n"
        "try:\n"
        "    fastcdc.map_reduce([], list, lambda *_: (n for n in ()), functions=2)\n"
        "except fastcdc.FastcdcError as error:\n"
        "    os.write(1, f'{error}\\n'.encode())\n"
        "raise KeyError('later' + ' error')\n"
    )
    done = run_python("-c", script, ranks=2, status=1, timeout=60)
    assert done.stdout.count("what reduce returned can't be sent to rank 0") == 2
    assert done.stderr.count("later error") == 2


@pytest.mark.mpi
def test_set_order_is_caught():
    job = "lambda _: [' '.join(set('a b c d e f g h i j k l m n'.split())).encode()], lambda *_: print('reduced')"
    script = f"import fastcdc; fastcdc.map_reduce(range(3), {job}, functions=1, coded=True)"
    done = run_python("-c", script, ranks=3, status=1, env={"PYTHONHASHSEED": "random"})
    assert done.stderr.count("mapping inputs[0] (0) gave different bytes on ranks 0 and 1") == 1
    assert not done.stdout


def example(name, directory, coded=True, most_lines=29):
    """Saves the docs' example that starts with the comment `# NAME`."""
    page = (Path(__file__).parents[2] / "docs" / "mapreduce.md").read_text()
    code = re.search(rf"```python\n(# {re.escape(name)}.*?)```", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= most_lines and "coded=True" in code
    (directory / name).write_text(code.replace("coded=True", f"coded={coded}"))
    return directory / name


CODED_OR_NOT = pytest.mark.parametrize(("coded", "ranks"), [(True, 6), (False, 2)])


@pytest.mark.mpi
@CODED_OR_NOT
def test_the_docs_join(tmp_path, coded, ranks):
    people = [{"id": str(n % 7), "name": f"n,{n}"} for n in range(9)]
    orders = [{"id": str(n % 5 + 4), "item": f"é{n}"} for n in range(12)]
    for name, rows in (("left.csv", people), ("right.csv", orders)):
        with open(tmp_path / name, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    done = run_python(example("join.py", tmp_path, coded, 14), "left.csv", "right.csv", ranks=ranks, cwd=tmp_path)
    expected = [person | order for person in people for order in orders if person["id"] == order["id"]]
    assert list(map(json.loads, done.stdout.splitlines())) == sorted(expected, key=lambda row: row["id"]) != []


@pytest.mark.mpi
@CODED_OR_NOT
def test_the_docs_descent(tmp_path, coded, ranks):
    script = example("descent.py", tmp_path, coded)
    names = {}
    exec(script.read_text().partition("for step")[0], names)
    x, y = map(np.concatenate, zip(*map(names["load"], range(names["SHARDS"])), strict=True))
    weights = names["weights"]
    for _ in range(10):
        weights = weights - 0.0005 * x.T @ (x @ weights - y)
    assert weights == pytest.approx(np.linalg.lstsq(x, y, rcond=None)[0], abs=1e-3)
    printed = run_python(script, ranks=ranks, env={"OPENBLAS_NUM_THREADS": "1"}).stdout
    assert list(map(float, printed.split())) == pytest.approx([np.linalg.norm(weights)] * ranks, rel=1e-9)


@pytest.mark.mpi
@CODED_OR_NOT
def test_the_docs_inverted_index(tmp_path, coded, ranks):
    texts = {"a.txt": "to be or not to be", "b.txt": "To see", "c d.txt": "not año", "e.txt": "", "f.txt": "see be"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text, "utf-8")
    done = run_python(example("index.py", tmp_path, coded, 14), *texts, ranks=ranks, cwd=tmp_path)
    words = {name: text.lower().split() for name, text in texts.items()}
    expected = {word: [name for name in words if word in words[name]] for some in words.values() for word in some}
    assert json.loads(done.stdout) == expected


@pytest.mark.mpi
def test_the_docs_gradient_sum(tmp_path):
    script = example("gradients.py", tmp_path)
    done = run_python(script, ranks=6, cwd=tmp_path)
    assert "Stage 3: 0.5000 measured" in done.stdout
    names = {}
    exec(script.read_text().partition("result =")[0], names)
    for model, total in enumerate(np.load(tmp_path / "gradients.npy")):
        x, y = map(np.concatenate, zip(*(names["load"](shard) for shard in range(names["SHARDS"])), strict=True))
        np.testing.assert_allclose(total, x.T @ (x @ names["weights"][model] - y), rtol=1e-9)
    assert model == 3

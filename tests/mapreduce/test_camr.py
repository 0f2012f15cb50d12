"""CAMR: the paper's Example 5, its loads, and users' aggregated jobs."""

import functools
import json
import math
from collections import defaultdict

import numpy as np
import pytest
from helpers import on_threads

from fastcdc import FastcdcError, UsageError, aggregate_jobs
from fastcdc.coding.camr import Camr, ccdc_least_jobs, ccdc_load, default_k
from fastcdc.engine import exchange
from fastcdc.mapreduce import intermediate
from fastcdc.mapreduce.serialization import join_records, pack_value, split_records, unpack_value


def run(ranks, jobs, map, aggregate="sum", **options):
    options.setdefault("functions", ranks)
    return on_threads(ranks, lambda comm: aggregate_jobs(jobs, map, aggregate, comm=comm, **options))[0]


def nu(function, file, job):
    """The paper's value, numbered from 1: its first two items say whose it is, and sums keep the files apart."""
    return np.array([function, job, 1 << file, 0x0123456789ABCD * (function + 7 * file + 49 * job) % (1 << 50)])


def alpha(function, files, job):
    return sum(nu(function, file, job) for file in files)


@pytest.fixture(scope="module")
def example():
    """Example 5, run. Ranks, jobs and files are numbered from 1, as in the paper."""
    stored, sent, received = defaultdict(set), defaultdict(list), defaultdict(list)
    open_transport, shuffle = exchange.open_transport, intermediate.Mapped.shuffle

    def watch_transport(net, members, *rest):
        transport = open_transport(net, members, *rest)
        start = transport.start

        def record(delivery):
            packets = {}
            for group, at, lengths in zip(members.tolist(), delivery.out_offsets, delivery.lengths, strict=True):
                packet = delivery.outbox[at : at + lengths[group.index(net.rank)]]
                packets[tuple(rank + 1 for rank in group)] = packet.copy()
            sent[net.rank + 1].append(packets)
            start(delivery)

        transport.start = record
        return transport

    def watch_shuffle(self, context, *rest):
        records = shuffle(self, context, *rest)
        values = [unpack_value(value).tolist() for _, blob in records for _, value in split_records(blob)]
        received[context.net.rank + 1].append(values)
        return records

    def rank_main(comm):
        def map(job, file):
            stored[comm.rank + 1].add((job + 1, file))
            return [nu(function, file, job + 1) for function in range(1, 7)]

        return aggregate_jobs([range(1, 7)] * 4, map, functions=6, coded=True, comm=comm)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exchange, "open_transport", watch_transport)
        patch.setattr(intermediate.Mapped, "shuffle", watch_shuffle)
        return on_threads(6, rank_main)[0], stored, sent, received


def test_example_5_placement(example):
    result, stored, _, _ = example
    owners = [{rank for rank in stored if any(job == held for held, _ in stored[rank])} for job in range(1, 5)]
    assert owners == [{1, 3, 5}, {1, 4, 6}, {2, 3, 6}, {2, 4, 5}]
    first_job = [{file for job, file in stored[rank] if job == 1} for rank in (1, 3, 5)]
    assert first_job == [{1, 2, 3, 4}, {3, 4, 5, 6}, {1, 2, 5, 6}]
    assert {len(files) / 24 for files in stored.values()} == {1 / 3} == {result.report["storage_fraction"]}


def test_example_5_loads_and_results(example):
    result = example[0]
    load = result.report["load"]
    assert load["stages"] == [{"theory": share, "measured": share} for share in (1 / 4, 1 / 4, 1 / 2)]
    assert load["measured"] == load["theory"] == 1 == pytest.approx(ccdc_load(3, 2))
    assert ccdc_least_jobs(3, 2) == 20
    expected = [{q: alpha(q + 1, range(1, 7), job).tolist() for q in range(6)} for job in range(1, 5)]
    assert [{q: value.tolist() for q, value in job.items()} for job in result.values] == expected


def test_example_5_table_of_stage_2(example):
    _, _, sent, received = example
    recovers = {1: (1, (5, 6), 3), 3: (3, (1, 2), 2), 6: (6, (3, 4), 1)}

    def half(rank, which):
        function, _, job = recovers[rank]
        chunk = join_records([(job - 1, join_records([(function - 1, pack_value(alpha(*recovers[rank])))]))])
        return np.split(np.frombuffer(chunk, np.uint8), 2)[which - 1]

    transmits = {1: half(6, 1) ^ half(3, 1), 3: half(6, 2) ^ half(1, 1), 6: half(3, 2) ^ half(1, 2)}
    for rank in (1, 3, 6):
        assert sent[rank][1][1, 3, 6].tobytes() == transmits[rank].tobytes()
        assert alpha(*recovers[rank]).tolist() in received[rank][1]


def test_example_5_table_of_values_left_for_stage_3(example):
    needs = {
        1: ((1, 2, 3, 4), (3, 4)),
        2: ((1, 2, 3, 4), (1, 2)),
        3: ((3, 4, 5, 6), (2, 4)),
        4: ((3, 4, 5, 6), (1, 3)),
        5: ((1, 2, 5, 6), (2, 3)),
        6: ((1, 2, 5, 6), (1, 4)),
    }
    for rank, (files, jobs) in needs.items():
        assert sorted(example[3][rank][2]) == [alpha(rank, files, job).tolist() for job in jobs]


@pytest.mark.parametrize(
    ("k", "q", "turns"), [(2, 2, 1), (2, 3, 2), (3, 2, 3), (3, 3, 1), (4, 2, 1), (5, 2, 1), (5, 1, 2)]
)
def test_measured_loads_match_the_formulas(k, q, turns):
    jobs, values = [range(2 * k)] * (turns * q ** (k - 1)), np.ones((k * q, 500))
    coded = run(k * q, jobs, lambda *_: values, coded=True, k=k).report["load"]
    assert coded["measured"] == pytest.approx((k * (q - 1) + 1) / (q * (k - 1)), rel=1e-3)
    stages = [k / (k * q * (k - 1)), (q - 1) * k / (k * q * (k - 1)), (q - 1) / q]
    assert [stage["measured"] for stage in coded["stages"]] == pytest.approx(stages, rel=1e-3)
    assert [stage["theory"] for stage in coded["stages"]] == pytest.approx(stages)
    assert run(k * q, jobs, lambda *_: values, k=k).report["load"] == {"theory": k - 1, "measured": k - 1}


def union(first, second):
    return bytes(sorted({*first, *second}))


def add_in_place(first, second):
    first += second
    return first


@pytest.mark.parametrize("seed", range(20))
def test_any_jobs_files_functions_and_aggregate(seed, monkeypatch):
    random = np.random.default_rng(seed)
    ranks, k = [(1, None), (2, 2), (3, None), (4, 2), (4, None), (6, 2), (6, 3), (7, None), (8, 4), (9, 3)][seed % 10]
    functions = int(random.choice([1, 5, 13]))
    aggregate = ["sum", "min", "max", union, add_in_place][(seed + seed // 10) % 5]
    oracle = {"sum": np.add, "min": np.minimum, "max": np.maximum, add_in_place: np.add}.get(aggregate, aggregate)
    monkeypatch.setattr(intermediate, "ROUND_BYTES", int(random.choice([700, 1 << 20])))

    def outputs():
        values = {q: random.integers(0, 99, q % 4 * 7) for q in range(functions) if random.random() < 0.8}
        return {q: value.tobytes() for q, value in values.items()} if aggregate is union else values

    jobs = [[outputs() for _ in range(random.integers(0, 9))] for _ in range(random.choice([1, 3, 11, 20]))]
    expected = [
        {
            q: list(functools.reduce(oracle, values))
            for q in range(functions)
            if (values := [file[q] for file in files if q in file])
        }
        for files in jobs
    ]
    options = {"functions": functions, "k": k, "threads": 2, "schedule": "serial" if seed % 3 == 0 else "parallel"}
    for coded in (True, False):
        result = run(ranks, jobs, lambda _, file: file, aggregate, coded=coded, **options)
        assert [{q: list(value) for q, value in job.items()} for job in result.values] == expected


@pytest.mark.parametrize(("k", "q"), [(2, 3), (3, 2), (3, 3), (4, 3), (5, 2)])
def test_a_partial_turn_takes_distinct_points_and_spreads_over_the_ranks(k, q):
    for jobs in range(q ** (k - 1)):
        assert len(set(Camr(k, q).points(jobs).tolist())) == jobs
        owned = np.bincount(Camr(k, q).owners(jobs).ravel(), minlength=k * q)
        assert owned[:-q].max() <= math.ceil(jobs / q)


def test_default_k():
    cases = {(20, 512): 10, (20, 511): 5, (20, 1): 4, (6, 4): 3, (7, 100): 7, (4, 9): 4, (128, 10**6): 4}
    assert {case: default_k(*case) for case in cases} == cases


def test_results_can_stay_on_their_reducers(tmp_path):
    options = {"functions": 4, "coded": True, "gather": False, "report": tmp_path / "report.json"}
    results = on_threads(3, lambda comm: aggregate_jobs([[1, 2, 3]], lambda _, n: [n] * 4, comm=comm, **options))
    assert [result.values for result in results] == [[{0: 6, 3: 6}], [{1: 6}], [{2: 6}]]
    assert json.loads(options["report"].read_text()) == results[0].report == results[2].report


def test_no_jobs():
    assert run(6, [], lambda *_: 1 / 0, coded=True).values == []


def test_replicas_that_differ_are_named():
    def rank_main(comm):
        def map(job, file):
            return [int((job, file, comm.rank) == (2, "b", 5))] * 6

        aggregate_jobs([list("abcdef")] * 4, map, functions=6, coded=True, comm=comm)

    (message,) = set(map(str, on_threads(6, rank_main, errors=True)))
    assert "mapping jobs[2][1] ('b') gave different bytes on ranks 1 and 5" in message


def test_an_aggregate_that_differs_between_ranks_is_caught():
    def rank_main(comm):
        jobs = [range(6)] * 4
        aggregate_jobs(jobs, lambda *_: [1] * 6, lambda a, b: a + b + comm.rank, functions=6, coded=True, comm=comm)

    with pytest.raises(FastcdcError, match=r"aggregating jobs\[0\]\[0:2\] gave different bytes on ranks 0 and 4"):
        on_threads(6, rank_main)


@pytest.mark.parametrize(
    ("files", "aggregate", "message"),
    [
        ([np.ones(1), np.ones(3)], "sum", r"shapes \(1,\) and \(3,\) have no sum"),
        ([b"a", b"b"], "max", "no max of bytes"),
        ([True, True], "sum", "adds booleans"),
        ([1, 2], lambda *_: None, "not NoneType"),
        ([1, 2], lambda *_: {}["x"], "aggregate of function 0 of job 0 on rank 0 raised KeyError"),
        ([1, 2], "mean", "must be sum, min, max or a function"),
    ],
)
def test_values_that_cant_be_aggregated(files, aggregate, message):
    with pytest.raises(FastcdcError, match=message):
        run(1, [files], lambda _, file: [file], aggregate)


@pytest.mark.parametrize(("ranks", "k", "fits"), [(6, 4, "2, 3, 6"), (6, 1, "2, 3, 6"), (6, 0, "2"), (1, 2, "none")])
def test_a_k_that_doesnt_fit(ranks, k, fits):
    with pytest.raises(UsageError, match=f"Values that fit: {fits}"):
        run(ranks, [[1]], lambda *_: [], coded=True, k=k)

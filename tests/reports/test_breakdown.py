"""Each rank's seconds by phase, which add up to the total."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import on_threads

import fastcdc
from fastcdc.engine import meter as meters
from fastcdc.reports.report import format_report


def test_each_instant_is_divided_among_the_working_threads(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(meters, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    meter = meters.Meter()
    with ThreadPoolExecutor(1) as other:
        steps = [
            (1, None, "+read"),  # set-up until 1
            (3, other, "+map"),  # read alone for 2
            (7, other, "+alloc"),  # read and map share 4
            (9, other, "-alloc"),  # read and alloc share 2
            (9, other, "-map"),
            (9, None, "+wait"),
            (14, None, "+shuffle"),  # waiting for 5, though inside read
            (20, None, "-shuffle"),
            (20, None, "-wait"),
            (20, None, "-read"),
        ]
        for clock[0], thread, step in steps:
            phase = meter.phase(step[1:])
            change = phase.__enter__ if step[0] == "+" else phase.__exit__
            thread.submit(change).result() if thread else change()
    spent = {name: seconds for name, seconds in meter.breakdown.items() if seconds}
    assert spent == {"setup": 1, "read": 5, "map": 2, "alloc": 1, "wait": 5, "shuffle": 6}
    assert (meter.seconds["read"], meter.seconds["map"]) == (19, 6)


JOBS = {
    "sort": lambda comm: fastcdc.sort_dataset("in", "out", coded=True, memory="1M", threads=2, comm=comm),
    "mapreduce": lambda comm: fastcdc.map_reduce([1, 2], lambda n: [n], lambda _, v: 0, functions=1, comm=comm).report,
    "matvec": lambda comm: fastcdc.multiply(synthetic=(4, 60, 9), coded=True, comm=comm).report,
    "wordcount": lambda comm: fastcdc.count_words(__file__, comm=comm).report,
}


@pytest.mark.parametrize("job", JOBS)
def test_every_ranks_breakdown_adds_up_to_the_total(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fastcdc.generate(20_000, "in")
    report = on_threads(4, JOBS[job])[0]
    assert len(report["breakdown"]) == len(report["hosts"]) == 4
    for seconds in report["breakdown"]:
        assert sum(seconds.values()) == pytest.approx(report["total_seconds"])
        assert min(seconds.values()) >= 0
    mean_allocation = sum(seconds["alloc"] for seconds in report["breakdown"]) / 4
    assert report["total_seconds_without_alloc"] == pytest.approx(report["total_seconds"] - mean_allocation)


def test_the_table_names_the_rank_that_the_others_wait_for():
    def slow_on_input_2(number):
        threading.Event().wait(1.0 * (number == 2))
        return [number]

    def run(comm):
        return fastcdc.map_reduce([0, 1, 2], slow_on_input_2, lambda _, values: 0, functions=1, comm=comm).report

    report = on_threads(3, run)[0]
    assert f"rank 2 on {report['hosts'][2]}" in format_report(report)
    assert report["breakdown"][0]["wait"] > report["breakdown"][0]["setup"]


def test_one_process_sends_nothing_over_mpi(tmp_path, capsys):
    fastcdc.generate(10, tmp_path / "in")
    assert fastcdc.sort_dataset(tmp_path / "in", tmp_path / "out", quiet=False)["transport"] == "none"
    assert "Sent: nothing, since the job is one process" in capsys.readouterr().out

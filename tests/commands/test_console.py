"""Standard output and error that are closed, full or no longer read."""

import os

import pytest
from helpers import run_command

import fastcdc


def fill(descriptor):
    os.dup2(os.open("/dev/full", os.O_WRONLY), descriptor)


def abandon(descriptor):
    reader, writer = os.pipe()
    os.close(reader)
    os.dup2(writer, descriptor)


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    fastcdc.generate(100, sync=False)


@pytest.mark.parametrize("spoil", [os.close, fill, abandon])
def test_a_job_outlives_its_commentary(spoil):
    run_command("sort", "--no-sync", preexec_fn=lambda: (spoil(1), spoil(2)))
    assert fastcdc.validate_dataset(input="tera-in")


@pytest.mark.parametrize(("spoil", "status"), [(os.close, 1), (fill, 1), (abandon, 0)])
def test_a_result_is_dropped_silently_only_if_its_reader_has_left(spoil, status):
    said = run_command("plan", "-n", 4, status=status, preexec_fn=lambda: spoil(1)).stderr
    assert said.count("\n") == said.count("error: standard output") == status

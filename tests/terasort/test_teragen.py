"""teragen against the output of Hadoop's TeraGen and of gensort 1.5."""

import hashlib
import os

import numpy as np
import pytest
from helpers import on_threads, read_output, run_command

import fastcdc
from fastcdc import teragen

FAR = 5_000_000_000
REFERENCES = [
    ("hadoop", False, 0, 0x139ABEFD74B2, "6b494b8e0118ae66fbe76949f12221555114174a0f7e256822593013a449f709"),
    ("hadoop", False, FAR, 0x1EAC0627F42, "e0678a4d8c74da58ddc473ae115351ad4a1fa4eda987e53c36a85c7fe1d678ad"),
    ("gensort", False, 0, 0x1392D240CA76, "a1067ee8a1e59c86ee2d64dbbcb68d356c42bb90c4ce984e4e9c73c767b9d343"),
    ("gensort", False, FAR, 0x1F372A6543D, "e53fac1a085f0c8437b67d0f33fb51dc0c599cf2b30623a213688de65bc89771"),
    ("gensort", True, 0, 0x139490C2A1D7, "a6255d90af0a7a9eaf297be38ed8b198138bdf9987bc0124e2fa4b7238c69f64"),
    ("gensort", True, FAR, 0x1EE081C4F48, "6d824f5f229e00311ab70f28711de24e4a2fb52ec65864570d70725c0a92b78a"),
    ("ascii", False, 0, 0x138005CE70EB, "fcbcbb04b47a4668dc57aa58c72e1686031202076cca453a58a112da388d5432"),
    ("ascii", False, FAR, 0x1F5E31764F8, "bba1b1bcd178f813bc87c9359199ba21f2cc42aa63fed6ef7556f97e262f244d"),
    ("ascii", True, 0, 0x13862D0D93F4, "8baaeb50f2c419656f0f8aaca070d99355fd478fbc082fa130924b3471659971"),
    ("ascii", True, FAR, 0x1F19DBB0092, "cf093c08822794d2063333845fe6e0f92814a71a586cfb7d466a2600f6eac5f8"),
]


def sha256(path):
    return hashlib.sha256(read_output(path)).hexdigest()


@pytest.mark.parametrize(("format", "skew", "start", "checksum", "digest"), REFERENCES)
def test_reference_values(tmp_path, format, skew, start, checksum, digest):
    fastcdc.generate(1000 if start else 10_000, tmp_path / "out", format=format, skew=skew, start=start)
    assert sha256(tmp_path / "out") == digest
    assert fastcdc.validate_dataset(tmp_path / "out").checksum == checksum


def test_a_million_records_with_threads_in_one_file(tmp_path):
    assert fastcdc.generate("100M", tmp_path / "out", single_file=True, threads=3, sync=False) == 1_000_000
    assert fastcdc.validate_dataset(tmp_path / "out", threads=3).checksum == 0x7A27E2D0D55DE
    (tmp_path / "out").unlink()


@pytest.mark.parametrize(("ranks", "threads"), [(1, 1), (1, 4), (3, 2), (8, 1)])
@pytest.mark.parametrize("shape", [{}, {"parts": 7}, {"single_file": True}])
def test_bytes_and_parts_depend_on_neither_ranks_nor_threads(tmp_path, ranks, threads, shape):
    out = tmp_path / "out"
    on_threads(ranks, lambda comm: fastcdc.generate("1M", out, threads=threads, comm=comm, **shape))
    assert sha256(out) == REFERENCES[0][-1]
    assert os.listdir(tmp_path) == ["out"]
    if "single_file" not in shape:
        assert sorted(os.listdir(out)) == ["_SUCCESS", *(f"part-m-{i:05}" for i in range(shape.get("parts", 1)))]


@pytest.mark.parametrize(("size", "records"), [("0", 0), ("1", 1), ("99B", 0), ("1.55k", 15), ("1KiB", 10)])
@pytest.mark.parametrize("shape", [["--parts", "4"], ["--single-file"]])
def test_sizes(tmp_path, capsys, size, records, shape):
    assert teragen.main([size, str(tmp_path / "out"), *shape]) == 0
    assert len(read_output(tmp_path / "out")) == 100 * records
    assert f"Generating {records} hadoop records (" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["12X"], 2, "can't read the size"),
        (["1.5"], 2, "add a unit"),
        (["9" * 30], 2, "more than any file system"),
        (["10", "--start", "-1"], 2, "--start"),
        (["10", "--start", str(2**128 - 9)], 2, "--start"),
        (["10", "--parts", "0"], 2, "--parts"),
        (["10", "--parts", "2", "--single-file"], 2, "exclude each other"),
        (["10", "--coded", "--single-file"], 2, "exclude each other"),
        (["10", "--threads", "0"], 2, "--threads"),
        (["900P"], 1, "not enough space for tera-in: it needs 900 PB"),
        (["900P", "--coded"], 1, "not enough space"),
    ],
)
def test_refusals_leave_nothing(tmp_path, monkeypatch, capsys, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    assert teragen.main(arguments) == status
    assert message in capsys.readouterr().err
    assert os.listdir() == []


@pytest.mark.mpi
def test_commands_under_mpiexec(tmp_path):
    said = run_command("teragen", "1M", "--parts", 5, ranks=3, cwd=tmp_path).stdout
    assert said.count("Generating 10,000 hadoop records (1 MB) in tera-in") == 1
    assert sha256(tmp_path / "tera-in") == REFERENCES[0][-1]
    assert run_command("validate", "tera-in", ranks=3, cwd=tmp_path, status=1).stdout.splitlines() == [
        "First unordered record is record 2",
        "Records: 10000",
        "Checksum: 139abefd74b2",
        "ERROR - there are 4973 unordered records",
    ]


def test_start_is_any_whole_number_and_no_other(tmp_path):
    fastcdc.generate(10, tmp_path / "plain", start=2**62)
    fastcdc.generate(10, tmp_path / "numpy", start=np.int64(2**62), parts=np.int8(3))
    assert read_output(tmp_path / "numpy") == read_output(tmp_path / "plain")
    with pytest.raises(fastcdc.UsageError, match="--start must be a whole number"):
        fastcdc.generate(10, tmp_path / "out", start=1.5)

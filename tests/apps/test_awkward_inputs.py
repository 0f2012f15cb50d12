"""Inputs that change during a job, or that could be taken for something else."""

import os
import signal
from collections import Counter

import numpy as np
import pytest
from helpers import on_threads, run_python

from fastcdc import FastcdcError, aggregate_jobs, count_words, map_reduce, multiply
from fastcdc.mapreduce.camr import Aggregation


def while_running(monkeypatch, change):
    """Has `change` happen once every rank has opened its inputs."""
    run = Aggregation.run

    def change_and_run(self):
        if self._context.net.rank == 0:
            change()
        self._context.net.barrier()
        return run(self)

    monkeypatch.setattr(Aggregation, "run", change_and_run)


def save_old(path, array):
    np.save(path, array)
    os.utime(path, (1, 1))


@pytest.mark.parametrize("name", ["A.npy", "B.npy"])
@pytest.mark.parametrize("opened", [str, lambda path: np.asarray(np.load(path, mmap_mode="r"))[:]], ids=["path", "map"])
def test_a_rewritten_operand_is_noticed(tmp_path, monkeypatch, name, opened):
    save_old(tmp_path / "A.npy", np.ones((4, 9, 6)))
    save_old(tmp_path / "B.npy", np.ones((4, 6)))

    def rewrite():
        np.load(tmp_path / name, mmap_mode="r+")[0] = 2

    while_running(monkeypatch, rewrite)
    operands = opened(tmp_path / "A.npy"), opened(tmp_path / "B.npy"), tmp_path / "OUT.npy"
    with pytest.raises(FastcdcError, match=f"{name} changed during the run"):
        on_threads(3, lambda comm: multiply(*operands, coded=True, comm=comm))
    assert sorted(os.listdir(tmp_path)) == ["A.npy", "B.npy"]


SHRINKING = """
import os, numpy as np, fastcdc
from fastcdc.mapreduce.camr import Aggregation
run = Aggregation.run
Aggregation.run = lambda self: (os.truncate("A.npy", 5000), run(self))[1]
for mode in (None, "r", "r+"):
    np.save("A.npy", np.ones((4, 300, 60)))
    matrices = np.load("A.npy", mmap_mode=mode) if mode else "A.npy"
    try:
        fastcdc.multiply(matrices, np.ones((4, 60)), "OUT.npy", threads=2)
    except fastcdc.FastcdcError as error:
        print(error, flush=True)
print("the caller's array now ends with", matrices[-1, -1, -1])
"""


def test_a_shortened_operand_is_an_error_and_never_reads_as_zeros(tmp_path):
    done = run_python("-c", SHRINKING, cwd=tmp_path, status=None)
    assert done.stdout.count("A.npy shrank") == 3, done.stderr
    assert done.returncode < 0 and "0.0" not in done.stdout
    assert os.listdir(tmp_path) == ["A.npy"]


def test_a_guard_leaves_other_bus_errors_alone(tmp_path):
    script = (
        "import mmap, os\n"
        "from fastcdc.kernels.map_guard import MapGuard\n"
        "file = open('file', 'w+b'); file.truncate(1 << 20)\n"
        "watched, other = (mmap.mmap(file.fileno(), 0) for _ in range(2))\n"
        "guard = MapGuard(watched); file.truncate(0)\n"
        "print(guard.tripped, watched[-1], guard.tripped, flush=True); other[-1]"
    )
    assert run_python("-c", script, cwd=tmp_path, status=-signal.SIGBUS).stdout == "False 0 True\n"


@pytest.mark.parametrize(
    ("content", "how"),
    [(b"cc dd ee", "changed"), (b"a", "shrank"), (b"aa bb aa bb", "changed"), (b"\xff" * 8, "changed")],
)
def test_a_rewritten_text_is_noticed(tmp_path, monkeypatch, content, how):
    (path := tmp_path / "book").write_text("aa bb aa")
    os.utime(path, (1, 1))
    while_running(monkeypatch, lambda: path.write_bytes(content))
    with pytest.raises(FastcdcError, match=f"book {how} during the run"):
        on_threads(2, lambda comm: count_words(path, tmp_path / "counts.csv", comm=comm))
    assert os.listdir(tmp_path) == ["book"]


@pytest.mark.parametrize("format", ["csv", "json"])
def test_counts_replace_only_earlier_counts(tmp_path, format):
    (book := tmp_path / "book").write_text("a")
    (data := tmp_path / "part-r-00000").write_bytes(bytes(range(100)))
    with pytest.raises(FastcdcError, match="holds no word counts"):
        count_words(book, data, format=format, overwrite=True)
    assert data.read_bytes() == bytes(range(100))
    for word in ("first", "second"):
        count_words(book, tmp_path / "counts", words=word, format=format, overwrite=True)
    assert "second" in (tmp_path / "counts").read_text()


class Metres(np.ndarray):
    def __array_finalize__(self, _):
        self.unit = "m"


def test_masks_and_units_are_not_dropped():
    a, b = np.arange(12.0).reshape(2, 2, 3), np.ones((2, 3))
    masked = np.ma.masked_equal(a, 4)
    for operands, message in (
        ((masked, b), "A .* mask"),
        ((list(masked), b), "A .* mask"),
        ((a, np.ma.masked_equal(b, 1)), "B .* mask"),
        ((a.view(Metres), b), "Metres .* unit"),
    ):
        with pytest.raises(FastcdcError, match=message):
            multiply(*operands)
    assert multiply(np.ma.masked_equal(a, 99), b.view(np.recarray)).values.tolist() == [[3, 12], [21, 30]]


def test_a_string_of_words_is_split_as_the_flag_is(tmp_path):
    (path := tmp_path / "book").write_text("a b a a,b")
    assert count_words(os.fsencode(path), words="a,b c").values == {str(path): {"a": 2, "b": 1, "c": 0}}
    assert count_words(path, words=["a,b"]).values == {str(path): {"a,b": 1}}


@pytest.mark.parametrize(
    "content",
    [
        b"name\0 alice bob\n",
        b"name \0alice bob\n",
        b"name\0\nalice bob\n",
        b"ab\0 ",
        "caf\xe9\0 alice bob\n".encode("cp1252"),
        "año\0 alice bob\n".encode(),
        "имя!\0 алиса боб\n".encode("cp1251"),
    ],
)
def test_a_stray_nul_doesnt_make_text_utf16(tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(FastcdcError, match=r"isn't UTF-8 text .*NULs"):
        count_words(path)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "it’s — fine…",
        "Привет, мир и все",
        "नमस्ते दुनिया",
        "吾輩は猫である。 名前はまだ無い。\n",
        "天地玄黄 宇宙洪荒\n",
        "안녕 세상",
    ],
)
def test_real_utf16_needs_no_mark(tmp_path, text, encoding):
    (path := tmp_path / "file").write_text(text, encoding)
    assert count_words(path).values == {str(path): Counter(text.split())}


def test_every_job_says_on_how_many_hosts_it_runs(capsys):
    def rank_main(comm):
        options = {"comm": comm, "quiet": False}
        multiply(synthetic=(1, 2, 3), **options)
        count_words(__file__, **options)
        map_reduce([1], lambda n: [n], lambda *_: 0, functions=1, **options)
        aggregate_jobs([[1]], lambda _, n: [n], functions=1, coded=True, **options)

    on_threads(3, rank_main)
    assert capsys.readouterr().out.count("on 3 ranks on 1 host,") == 4

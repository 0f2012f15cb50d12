"""Text on hosts that share no files: each host's own parts, and placements with a damaged copy."""

from pathlib import Path

import pytest
from helpers import on_threads
from spoiling import copies_in, flip, joined_parts, on_hosts

import fastcdc

HEADER = b"id,note\n"
ROWS = [b'%d,"x\n%s"\n' % (number * 37 % 101, b"y" * (number % 9)) for number in range(600)]
SORTED = HEADER + b"".join(sorted(ROWS, key=lambda row: int(row.split(b",")[0])))
FLAGS = {"csv": True, "key": "id:number"}


@pytest.fixture(autouse=True)
def hosts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for host, rows in enumerate([ROWS[:50], [], ROWS[50:]]):
        Path(f"host{host}/in").mkdir(parents=True)
        Path(f"host{host}/in/{host}.csv").write_bytes((HEADER + b"".join(rows))[:-1])


def test_each_host_brings_its_own_rows():
    def work(here, comm):
        fastcdc.sort_dataset(here / "in", here / "out", local=True, comm=comm, **FLAGS)
        return fastcdc.validate_dataset(here / "out", input=here / "in", local=True, comm=comm, **FLAGS).ok

    assert all(on_hosts([0, 1, 2, 2], work))
    assert joined_parts("out") == SORTED


@pytest.mark.parametrize("spoiled", [b"y", b'"', b"\n", b"1"], ids=["value", "quote", "line ending", "number"])
def test_a_placement_outlives_a_flipped_bit(spoiled):
    def place(here, comm):
        fastcdc.place_dataset(
            here / "in", here / "placed", local=True, scheme="subsets", replication=2, comm=comm, **FLAGS
        )

    on_hosts([0, 1, 2], place)
    piece, offset, _ = copies_in("host0/placed")[0]
    flip(piece, piece.read_bytes().index(spoiled, offset + 20), 6)
    on_hosts([0, 1, 2], lambda here, comm: fastcdc.sort_dataset(here / "placed", here / "out", comm=comm))
    assert joined_parts("out") == SORTED


def test_hosts_may_each_bring_an_output_of_their_own():
    for host, parts in enumerate([[b"n,v\na,1\n", b"z,2\n"], [b"n,v\nb,3\n", b"y,4\n"]]):
        Path(f"host{host}/earlier").mkdir()
        Path(f"host{host}/earlier/_ONE_TEXT").touch()
        for number, part in enumerate(parts):
            Path(f"host{host}/earlier/part-r-{number:05}").write_bytes(part)
    on_hosts(
        [0, 1], lambda here, comm: fastcdc.sort_dataset(here / "earlier", here / "out", local=True, csv=True, comm=comm)
    )
    assert joined_parts("out") == b"n,v\na,1\nb,3\ny,4\nz,2\n"


@pytest.mark.parametrize("header", [b"n,v\n", b"v,n\n"])
def test_one_hosts_earlier_output_leaves_the_others_their_headers(header):
    Path("table").mkdir()
    Path("table/a.csv").write_bytes(b"n,v\nd,1\nb,2\nf,3\nh,4\n")
    on_threads(2, lambda comm: fastcdc.sort_dataset("table", "host0/mixed", csv=True, comm=comm))
    Path("host1/mixed").mkdir()
    Path("host1/mixed/new.csv").write_bytes(header + b"z,9\na,8\n")

    def work(here, comm):
        fastcdc.sort_dataset(here / "mixed", here / "out", local=True, csv=True, comm=comm)

    if header == b"v,n\n":
        with pytest.raises(fastcdc.FastcdcError, match="headers differ"):
            on_hosts([0, 1], work)
    else:
        on_hosts([0, 1], work)
        assert joined_parts("out") == b"n,v\na,8\nb,2\nd,1\nf,3\nh,4\nz,9\n"


def test_a_spread_output_is_sorted_again():
    def work(here, comm):
        fastcdc.sort_dataset(here / "in", here / "first", local=True, csv=True, key="id:number:desc", comm=comm)
        fastcdc.sort_dataset(here / "first", here / "out", comm=comm, **FLAGS)

    on_hosts([0, 1, 2], work)
    assert joined_parts("out") == SORTED


def test_an_outputs_first_part_has_the_header_whichever_host_holds_it():
    for host, name, part in [(0, "part-r-00001", b"e\nd\n"), (1, "part-r-00000", b"n\nb\n")]:
        Path(f"host{host}/copied").mkdir()
        Path(f"host{host}/copied/_ONE_TEXT").touch()
        Path(f"host{host}/copied/{name}").write_bytes(part)
    flags = {"local": True, "lines": True, "header": 1}
    on_hosts([0, 1], lambda here, comm: fastcdc.sort_dataset(here / "copied", here / "out", comm=comm, **flags))
    assert joined_parts("out") == b"n\nb\nd\ne\n"

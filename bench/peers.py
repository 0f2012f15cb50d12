"""Compare fastcdc with other sorters, and with the plain copies and reads that bound them all.

A library is run by two drivers: with `records` it sorts whole records, and with `pairs` only keys and places,
after which the driver gathers the records. Targets are held against the faster one.
"""

import ctypes
import functools
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import ROOT, Bench, Mode, Sample, Skipped, WrongOutput, choice_of, fastcdc_command, main, python_command
from machine import CORES, file_system
from workload import RECORD_SIZE, Input, run_sort, run_verified

import fastcdc
from fastcdc.kernels.checking import scan_records
from fastcdc.kernels.layout import Layout
from fastcdc.kernels.memory import reserve

#: Each peer's name, and how many times as fast fastcdc should be.
PEERS = {"ips4o": ("IPS4o", 1.8), "polars": ("Polars", 4), "duckdb": ("DuckDB", 4), "numpy": ("NumPy", 4)}
MODULES = {"polars": ("polars", "pyarrow"), "duckdb": ("duckdb", "pyarrow"), "numpy": ()}
DRIVERS = ("records", "pairs")
#: teragen's options for each kind of key, and the same factor for sort_records.
KEYS = {"uniform": ({}, 3), "skewed": ({"format": "gensort", "skew": True}, 2), "ascii": ({"format": "ascii"}, 2)}
#: No peer, since it runs our code: it tells the gain of the sort from that of the writing.
CONTROL = "IPS4o (pairs, our writer)"
DD_BLOCK = "bs=1M"

Contestants = dict[str, Callable[[], Sample]]


@functools.cache
def build_ips4o(*flags: str) -> Path:
    """Compiled for this very processor, and kept until the source changes."""
    source, compiler = ROOT / "bench" / "ips4o_driver.cpp", os.environ.get("CXX", "g++")
    command = [compiler, "-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-fopenmp", "-pthread", *flags, str(source)]
    text = source.read_bytes() + (ROOT / "csrc" / "huge_window.c").read_bytes() + repr(command).encode()
    built = ROOT / "build" / f"ips4o-{hashlib.sha256(text).hexdigest()[:12]}"
    if not built.exists():
        if not shutil.which(compiler):
            raise Skipped(f"no {compiler}")
        built.parent.mkdir(exist_ok=True)
        done = subprocess.run([*command, "-o", built, "-ltbb", "-latomic"], capture_output=True, text=True)
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr)
            raise Skipped(f"needs libips4o-dev and libtbb-dev ({cause.rpartition('error: ')[2].strip()})")
    return built


def run_peer(bench: Bench, source: Input, peer: str, driver: str, through_disk: bool = False) -> Sample:
    """`through_disk` as in `run_sort`: the input isn't cached, and the output is synced."""
    arguments = [driver, source.path, bench.output, CORES]
    if peer == "ips4o":
        command = [build_ips4o(), *arguments]
    elif missing := [module for module in MODULES[peer] if not importlib.util.find_spec(module)]:
        raise Skipped(f"needs {' and '.join(missing)}, from the [peers] extra")
    else:
        command = python_command(ROOT / "bench" / "peer_sorts.py", peer, *arguments, bench.memory_limit)
    if through_disk:
        command = ["sh", "-c", '"$@" && sync "$0"', bench.output, *command]
    return run_verified(bench, source, command, cached=not through_disk)


def run_gnu_sort(bench: Bench, source: Input) -> Sample:
    if not shutil.which("sort") or b"GNU" not in subprocess.run(["sort", "--version"], capture_output=True).stdout:
        raise Skipped("needs GNU coreutils")
    # Whole lines compare faster than a key given by -k, and put the keys in the same order.
    flags = [f"--parallel={CORES}", "-S", f"{bench.memory_limit // 2}b", "-T", bench.output.parent]
    return run_verified(bench, source, ["sort", *flags, "-o", bench.output, source.path], env={"LC_ALL": "C"})


def our_sorts(bench: Bench, source: Input, suffix: str = "") -> Contestants:
    names = {CORES: f"fastcdc, mpiexec -n {CORES}{suffix}", 1: f"fastcdc{suffix}"}
    return {names[ranks]: partial(run_sort, bench, source, ranks) for ranks in sorted(names)}


def compare(bench: Bench, ours: str, theirs: list[str], least: float) -> None:
    theirs = sorted(filter(bench.finished, theirs), key=lambda name: bench.results[name].median())
    for name in theirs:
        bench.ratio(f"{name} / {ours}", name, ours, least=least if name == theirs[0] else None)


def files(bench: Bench) -> None:
    """Sort a file into a file, timing the whole process: IPS4o, Polars, DuckDB, NumPy, GNU sort and a dd copy."""
    peers, drivers = bench.options.peers, bench.options.drivers
    source = Input.generate(bench.directory / "in", bench.options.size)
    ours, ours_on_text = our_sorts(bench, source), {}
    contestants = dict(ours)
    if "dd" in peers:
        copy = ["dd", f"if={source.path}", f"of={bench.output}", DD_BLOCK]
        contestants["dd copy"] = partial(run_verified, bench, source, copy, in_order=False)
    for peer in filter(PEERS.__contains__, peers):
        for driver in drivers:
            contestants[f"{PEERS[peer][0]} ({driver})"] = partial(run_peer, bench, source, peer, driver)
    if "ips4o" in peers and file_system(bench.directory) == "tmpfs":
        contestants[CONTROL] = partial(run_peer, bench, source, "ips4o", "windows")
    if "sort" in peers:
        text = Input.generate(bench.directory / "text", bench.options.size, format="ascii")
        ours_on_text = our_sorts(bench, text, " (ASCII)")
        contestants |= {**ours_on_text, "GNU sort (ASCII)": partial(run_gnu_sort, bench, text)}
    bench.race(contestants)
    for name in ours:
        bench.ratio(f"{name} / dd copy", name, "dd copy", most=0.8 if name == "fastcdc" else None)
        bench.ratio(f"{CONTROL} / {name}", CONTROL, name)
        for peer, least in PEERS.values():
            compare(bench, name, [f"{peer} ({driver})" for driver in drivers], least)
    for name in ours_on_text:
        compare(bench, name, ["GNU sort (ASCII)"], 12)


def sort_array(bench: Bench, array: np.ndarray, checksum: int, sorter: str, threads: int) -> Sample:
    library = None if sorter == "fastcdc" else ctypes.CDLL(str(build_ips4o("-shared", "-fPIC")))
    bench.warm(2 * array.size)
    out = reserve(array.size).reshape(array.shape)
    if sorter == "records" or bench.options.preallocate:
        out[...] = array
    source, count, target = ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(len(array)), out.ctypes.data
    started, cpu = time.perf_counter(), time.process_time()
    if library is None:
        fastcdc.sort_records(array, out, threads=threads)
    elif sorter == "records":
        library.sort_in_place(ctypes.c_void_p(target), count, threads)
    else:
        library.sort_by_pairs(source, count, threads, ctypes.c_void_p(target))
    sample = Sample(time.perf_counter() - started, time.process_time() - cpu)
    found, _, unordered, _ = scan_records(out.reshape(-1), Layout())
    if unordered or found != checksum:
        raise WrongOutput(f"{unordered} records are out of order; checksum {found:x}, the input's {checksum:x}")
    return sample


def arrays(bench: Bench) -> None:
    """sort_records beside IPS4o's sort alone, in memory."""
    options = bench.options
    bench.setting = (
        f"{options.size} in memory, {'outputs allocated before' if options.preallocate else 'with allocation'}"
    )
    for keys in options.keys:
        form, least = KEYS[keys]
        source = Input.generate(bench.directory / keys, options.size, **form)
        array = np.fromfile(source.path, np.uint8).reshape(-1, RECORD_SIZE)
        source.path.unlink()
        for threads in options.threads:
            case = f"{keys}, {threads} thread{'s' * (threads > 1)}"
            names = {f"fastcdc, {case}": "fastcdc"} | {f"IPS4o ({each}), {case}": each for each in options.drivers}
            run = partial(sort_array, bench, array, source.checksum, threads=threads)
            bench.race({name: partial(run, sorter) for name, sorter in names.items()})
            ours, *theirs = names
            compare(bench, ours, theirs, least)


def streams(bench: Bench) -> None:
    """teragen beside dd writing zeros, and validate beside a plain read."""
    unsorted = Input.generate(bench.directory / "in", bench.options.size)
    fastcdc.sort_dataset(unsorted.path, bench.directory / "sorted", single_file=True)
    source = Input.at(bench.directory / "sorted")
    unsorted.path.unlink()

    def write_zeros() -> Sample:
        bench.warm(2 * source.size)
        amount = f"count={source.size}", "iflag=count_bytes"
        sample = bench.run(["dd", "if=/dev/zero", f"of={bench.output}", DD_BLOCK, *amount])
        if bench.output.stat().st_size != source.size:
            raise WrongOutput(f"wrote {bench.output.stat().st_size} bytes")
        bench.output.unlink()
        return sample

    def read(command: list[object], says: str) -> Sample:
        source.cache()
        return bench.run(command, {"LC_ALL": "C"}, says)

    teragen = fastcdc_command("teragen", source.records, bench.output, "--no-sync")
    validates = {threads: f"fastcdc validate --threads {threads}" for threads in (1, CORES)}
    contestants: Contestants = {
        "fastcdc teragen": partial(run_verified, bench, source, teragen, in_order=False),
        "dd of zeros": write_zeros,
        "dd read": partial(read, ["dd", f"if={source.path}", "of=/dev/null", DD_BLOCK], f"{source.size} bytes"),
    }
    for threads, name in validates.items():
        command = fastcdc_command("validate", source.path, "--threads", threads)
        contestants[name] = partial(read, command, f"Checksum: {source.checksum:x}\n")
    bench.race(contestants)
    bench.ratio("teragen / dd of zeros", "fastcdc teragen", "dd of zeros", most=1.2)
    if bench.finished("dd read", *validates.values()):
        plain = source.size / 1e9 / bench.results["dd read"].median()
        bench.target("dd read, GB/s", plain)
        for threads, name in validates.items():
            rate = source.size / 1e9 / bench.results[name].median() / threads
            bench.target(f"{name}, GB/s per core", rate, least=min(2, plain / 2))


def startup(bench: Bench) -> None:
    """A tiny sort beside Python importing NumPy and mpi4py's MPI."""
    source = Input.generate(bench.directory / "in", bench.options.size)

    def imports(ranks: int) -> Sample:
        return bench.run(python_command("-c", "import numpy; from mpi4py import MPI", ranks=ranks))

    for ranks in sorted({1, CORES}):
        launcher = f", mpiexec -n {ranks}" * (ranks > 1)
        ours, theirs = f"fastcdc{launcher}", f"imports{launcher}"
        bench.race({ours: partial(run_sort, bench, source, ranks), theirs: partial(imports, ranks)})
        bench.ratio(f"fastcdc / imports{launcher}", ours, theirs, most=2)


FILES_FLAGS = {"--peers": choice_of(["dd", *PEERS, "sort"]), "--drivers": choice_of(DRIVERS)}
ARRAYS_FLAGS = {
    "--keys": choice_of(list(KEYS)),
    "--drivers": choice_of(DRIVERS),
    "--threads": choice_of(range(1, CORES + 1), type=int, default=sorted({1, CORES}), metavar="N"),
    "--preallocate": {"action": "store_true", "help": "touch the output's pages before the clock starts"},
}
MODES = [
    Mode(files, "2G", 5, True, FILES_FLAGS),
    Mode(arrays, "2G", 5, True, ARRAYS_FLAGS),
    Mode(streams, "2G", 5, True),
    Mode(startup, "1M", 15, True),
]

if __name__ == "__main__":
    sys.exit(main(__doc__, MODES))

"""How jobs start and end: who is a rank, mixed versions, too little shared memory, and ranks that leave early."""

import os
import shlex
import subprocess
import sys
import time

import pytest
from helpers import ENVIRONMENT, MPIEXEC, finish, read_output, run_command, run_python, skip_without_lab, start_python

from fastcdc import FastcdcError
from fastcdc.net import shared_memory

SAY_RANKS = "from fastcdc.net.job import job\nwith job(None) as net: print(f'{net.size}\\n', end='')"
PTY = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8", "SLURM_STEP_ID": "0", "SLURM_PTY_PORT": "1"}


def shell(*arguments, env=None, typed=""):
    variables = os.environ | ENVIRONMENT | (env or {})
    return subprocess.run(arguments, input=typed, env=variables, capture_output=True, text=True, timeout=60)


def needs_mpich():
    if MPIEXEC is None or "HYDRA" not in shell(MPIEXEC, "--version").stdout:
        pytest.skip("this is about MPICH")


def test_help_needs_no_mpi():
    assert "usage: fastcdc sort" in run_command("sort", "--help", env=PTY | {"MPI4PY_LIBMPI": "/nowhere"}).stdout


def test_a_command_typed_in_a_shell_from_srun_runs_alone():
    command = shlex.join([sys.executable, "-c", SAY_RANKS]) + "; exit\n"
    assert shell("bash", "--norc", env=PTY, typed=command).stdout == "1\n"


@pytest.mark.mpi
def test_a_script_that_srun_gave_a_terminal_is_still_a_rank():
    result = shell("bash", "-c", shlex.join([sys.executable, "-c", SAY_RANKS]) + "; exit", env=PTY)
    assert "the launcher started 8 processes" in result.stderr


STARTS_COMMANDS = """
import subprocess, sys
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
command = [sys.executable, "-m", "fastcdc", "teragen", "1M", f"out{rank}"]
# On one rank the child inherits the launcher's socket too.
subprocess.run(command, check=True, close_fds=rank == 0, timeout=40)
assert MPI.COMM_WORLD.allreduce(1) == 2
"""


@pytest.mark.mpi
def test_a_command_that_a_rank_starts_runs_alone(tmp_path):
    run_python("-m", "mpi4py", "-c", STARTS_COMMANDS, ranks=2, cwd=tmp_path)
    assert [len(read_output(tmp_path / name)) for name in ("out0", "out1")] == [1_000_000] * 2


@pytest.mark.mpi
@pytest.mark.parametrize("flags", [[], ["-pmi-port"]], ids=["socket", "port"])
def test_a_shell_script_hands_its_rank_on(flags):
    if flags or MPIEXEC is None:
        needs_mpich()
    script = shlex.join([sys.executable, "-c", SAY_RANKS]) + "; exit"
    assert shell(MPIEXEC, *flags, "-n", "2", "sh", "-c", script).stdout.split() == ["2", "2"]


@pytest.mark.mpi
def test_a_closed_launcher_socket_is_explained():
    needs_mpich()
    result = run_python("-c", f"import subprocess, sys; subprocess.run([sys.executable, '-c', {SAY_RANKS!r}])", ranks=2)
    assert result.stdout.split() == ["1", "1"] and "closed the connection to the MPI launcher" in result.stderr


@pytest.mark.mpi
@pytest.mark.exhaustive
def test_a_second_command_on_one_rank_is_explained(tmp_path):
    needs_mpich()
    command = shlex.join([sys.executable, "-m", "fastcdc", "teragen", "1M", str(tmp_path / "out"), "--overwrite"])
    result = shell(MPIEXEC, "-n", "2", "sh", "-c", f"{command}; {command}")
    assert result.returncode == 1 and "an mpiexec or srun of its own" in result.stderr, result


@pytest.mark.mpi
@pytest.mark.exhaustive
def test_a_rank_without_mpi_ends_the_job_through_the_launchers_port(tmp_path):
    needs_mpich()
    command = [sys.executable, "-m", "fastcdc", "teragen", "1M", tmp_path / "out"]
    result = shell(MPIEXEC, "-pmi-port", "-n", "1", "env", "MPI4PY_LIBMPI=/nowhere", *command, ":", "-n", "1", *command)
    assert result.returncode != 0 and "can't load an MPI library" in result.stderr, result


TWO_CALLS = """
import sys, fastcdc
from fastcdc.net.launcher import launched_as
fastcdc.generate(10, "first")
if launched_as()[0] == 1:
    {}
fastcdc.generate(10, "second")
"""


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("departure", "said"),
    [
        ("1 / 0", "rank 1 ended with an uncaught ZeroDivisionError"),
        pytest.param("sys.exit(0)", "rank 1 has left the program", marks=pytest.mark.exhaustive),
    ],
)
def test_a_rank_that_leaves_between_two_calls_ends_the_job(tmp_path, departure, said):
    result = run_python("-c", TWO_CALLS.format(departure), ranks=3, cwd=tmp_path, status=None, timeout=40)
    assert result.returncode != 0 and said in result.stderr, result
    assert os.listdir(tmp_path) == ["first"]


@pytest.mark.mpi
@pytest.mark.exhaustive
def test_a_rank_may_go_on_alone_after_the_last_call(tmp_path):
    program = TWO_CALLS.format("pass") + "if launched_as()[0] == 1: import time; time.sleep(4); print('late')"
    assert run_python("-c", program, ranks=2, cwd=tmp_path).stdout == "late\n"


ANOTHER_VERSION = """
import sys, fastcdc
from fastcdc.net.launcher import launched_as
if launched_as()[0] == 2:
    fastcdc.__version__ = "99.0"
calls = [
    lambda: fastcdc.generate(10, "out"),
    lambda: fastcdc.sort_dataset("in", "out"),
    lambda: fastcdc.validate_dataset("in"),
    lambda: fastcdc.place_dataset("in", "out"),
    lambda: fastcdc.count_words(["in"]),
]
for call in calls:
    try:
        call()
    except fastcdc.FastcdcError as error:
        assert "rank 2 on" in str(error) and "runs 99.0; install the same version" in str(error), error
    else:
        raise AssertionError("not refused")
"""


@pytest.mark.mpi
def test_different_versions_are_refused(tmp_path):
    run_python("-c", ANOTHER_VERSION, ranks=3, cwd=tmp_path)
    assert os.listdir(tmp_path) == []


# What a rank of 0.1.0 does at the start of a job: rank 0 gathers pickles with tag 3, and on a failure sends tag 0.
FIRST_RELEASE = """
import pickle, time
from mpi4py import MPI
if MPI.COMM_WORLD.rank != {}:
    import fastcdc
    fastcdc.generate(10, "out")
comm, request = MPI.COMM_WORLD.Idup()
request.Wait()
if comm.rank:
    comm.Send(pickle.dumps("its arguments"), 0, 3)
else:
    while not comm.Iprobe(1, 3):
        time.sleep(0.01)
    comm.Send(b"!", 1, 0)
time.sleep(60)
"""


@pytest.mark.mpi
@pytest.mark.parametrize("old", [pytest.param(0, marks=pytest.mark.exhaustive), 1])
def test_the_first_release_is_recognised(tmp_path, old):
    started = time.monotonic()
    result = finish(start_python("-c", FIRST_RELEASE.format(old), ranks=2, cwd=tmp_path), status=None)
    assert result.returncode != 0 and f"but rank {old} runs 0.1.0" in result.stderr, result
    assert time.monotonic() - started < 50 and os.listdir(tmp_path) == []


@pytest.mark.mpi
def test_too_small_a_dev_shm_is_named_before_mpich_starts(tmp_path):
    needs_mpich()
    small = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=12M shm /dev/shm && exec "$@"', "sh"]
    if shell(*small, "true").returncode:
        skip_without_lab("mounting a small /dev/shm needs root")
    command = [sys.executable, "-m", "fastcdc", "teragen", "1M", tmp_path / "out"]
    refused = shell(*small, MPIEXEC, "-n", "3", *command)
    assert refused.returncode == 1 and refused.stderr.count("--shm-size") == 1, refused
    assert shell(*small, MPIEXEC, "-n", "2", *command).returncode == 0


@pytest.mark.parametrize(
    ("device", "transports", "is_refused"),
    [
        ("ch4:ucx", "all", True),
        ("ch4:ucx", "^tcp", True),
        ("ch4:ucx", "self,tcp", False),
        ("ch4:ucx", "^sm", False),
        ("ch4:ofi", "all", False),
    ],
)
def test_only_ucx_needs_much_shared_memory(monkeypatch, tmp_path, device, transports, is_refused):
    monkeypatch.setattr(shared_memory, "_DIRECTORY", str(tmp_path))
    monkeypatch.setattr(os, "statvfs", lambda _: os.statvfs_result([4096, 4096, *[16384] * 3, *[0] * 5]))
    monkeypatch.setenv("UCX_TLS", transports)
    try:
        shared_memory.require_shared_memory(f"MPICH Device: {device}", 16)
    except FastcdcError:
        assert is_refused
    else:
        assert not is_refused

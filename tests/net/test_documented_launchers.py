"""The commands of docs/clusters.md, over a real sshd and under a real Slurm."""

import json
import re
import shlex
import time

import numpy as np
import pytest
from helpers import read_output, skip_without_lab, stable_sort
from login_lab import CHECKOUT, NODES, Lab

import fastcdc

pytestmark = [pytest.mark.exhaustive, pytest.mark.xdist_group("login_lab")]

PAGE = (CHECKOUT / "docs/clusters.md").read_text()
SIZE = "3M"
PROTOCOLS = {"mpich": "pmi2", "openmpi": "pmix"}


def block(containing):
    (found,) = [code for code in re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL) if containing in code]
    return re.sub(r"teragen \w+", f"teragen {SIZE}", found)


def launcher(name):
    return re.search(rf"^\| {name} \| `(.*)` \|$", PAGE, re.MULTILINE)[1]


def ucx_launcher():
    over_tcp = re.search(r"`(--mca pml_ucx_tls.*?)`", PAGE)[1]
    return f"{launcher('Open MPI with UCX')} {over_tcp}"


def batch_script(mpi):
    assert f"--mpi={PROTOCOLS[mpi]}" in PAGE
    return block("#SBATCH").replace("--mpi=pmix", f"--mpi={PROTOCOLS[mpi]}")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("expected") / "in"
    fastcdc.generate(30_000, path)
    return stable_sort(np.frombuffer(read_output(path), np.uint8).reshape(-1, 100)).tobytes()


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("sshd"), "sshd") as lab:
        yield lab


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("slurm"), "slurm") as lab:
        if "pmix" not in lab.run("srun --mpi=list 2>&1", "mpich").stdout:
            skip_without_lab("Slurm can't load PMIx: install libpmix-dev")
        yield lab


def check_parts(lab, output, expected):
    parts = [read_output(lab.disk(node) / output) for node in NODES]
    assert all(parts) and b"".join(parts) == expected


@pytest.mark.parametrize("name", ["MPICH", "Open MPI", "Open MPI with UCX"])
def test_a_host_file(sshd, expected, name):
    sshd.empty_disks()
    chosen = ucx_launcher() if "UCX" in name else launcher(name)
    commands = block("local-in --coded").replace(launcher("MPICH"), chosen)
    assert commands.count(chosen) == 3
    result = sshd.run(block("> hosts") + commands, "mpich" if name == "MPICH" else "openmpi")
    assert "3 ranks on 3 hosts" in result.stdout, result.stdout
    check_parts(sshd, "local-out", expected)


def test_the_network_under_ucx(sshd):
    """UCX leaves rubbish in the status of a cancelled receive, and every job ends by cancelling one."""
    result = sshd.run(f"{block('> hosts')}{ucx_launcher()} python -m mpi4py -m network_checks", "openmpi")
    assert "a_cancelled_receive_is_empty" in result.stdout


def test_validate_under_ucx_succeeds_every_time(sshd, tmp_path):
    """That rubbish would pass for an alarm in only some runs."""
    source, output = tmp_path / "in", tmp_path / "out"
    fastcdc.generate(30_000, source)
    fastcdc.sort_dataset(source, output)
    validate = f"{ucx_launcher().replace('-n 3', '-n 4 --oversubscribe')} fastcdc validate {output} --input {source}"
    result = sshd.run(f"{block('> hosts')}for run in 1 2 3 4 5 6; do {validate}; echo passed; done", "openmpi")
    assert result.stdout.splitlines().count("passed") == 6, result.stdout


@pytest.mark.parametrize("mpi", PROTOCOLS)
def test_the_batch_script(slurm, expected, mpi):
    slurm.empty_disks()
    submitted = slurm.directory / mpi
    submitted.mkdir()
    (submitted / "script").write_text(batch_script(mpi))
    waiting = 'while [ -n "$(squeue --noheader)" ]; do sleep 0.2; done'
    result = slurm.run(
        f"cd {submitted}; job=$(sbatch --parsable --nodes=3 script); {waiting}; cat *.out; scontrol show job $job", mpi
    )
    assert "JobState=COMPLETED" in result.stdout and "3 ranks on 3 hosts" in result.stdout, result.stdout
    assert json.loads((submitted / "report.json").read_text())["records"] == 30_000
    check_parts(slurm, "tera-out", expected)


@pytest.mark.parametrize("mpi", PROTOCOLS)
def test_slurm_ends_the_job_when_a_rank_is_killed(slurm, tmp_path, mpi):
    slurm.empty_disks()
    srun = re.search(r"^(srun .*?) fastcdc", batch_script(mpi), re.MULTILINE)[1]
    plan = json.dumps({"marks": str(tmp_path), "faults": [[1, "net.network:Network.scatter", "send", "SIGKILL"]]})
    command = f"{srun} --nodes=3 python -m faulty {shlex.quote(plan)} teragen {SIZE} --coded"
    assert slurm.run(command, mpi, status=None, timeout=45).returncode != 0
    assert time.time() - float((tmp_path / "struck-1").read_text()) < 10
    assert not list(slurm.directory.glob("disks/*/tera-in"))


@pytest.mark.parametrize("protocol", ["none", "pmi2"])
def test_a_shell_from_srun(slurm, expected, protocol):
    slurm.empty_disks()
    pair = "mpiexec -launcher fork -hosts localhost -n 2"
    typed = f"fastcdc teragen {SIZE} in; fastcdc sort in alone; {pair} fastcdc sort in pair; exit"
    terminal = f"script --quiet --return --command 'srun --mpi={protocol} -n 4 --pty bash --norc' /dev/null"
    # The input stays open, or its end would reach the shell as Ctrl-D.
    result = slurm.run(f"mkfifo keys; exec 3<>keys; echo '{typed}' >&3; {terminal} <&3", "mpich")
    assert "1 rank on 1 host" in result.stdout and "2 ranks on 1 host" in result.stdout, result.stdout
    assert [read_output(slurm.disk("node1") / name) for name in ("alone", "pair")] == [expected] * 2

"""A small project on real schedulers, which are started here on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

from benchmarks.common import edit_config, receipts
from smartem_lib.project.folder import Project
from tests.conftest import COMMAND, digests

pytestmark = pytest.mark.skipif(
    not os.environ.get("SMARTEM_CLUSTER_TESTS"), reason="opt in with SMARTEM_CLUSTER_TESTS=1"
)

SLURM_CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n/slurmd.pid
TaskProlog={folder}/prolog
TaskEpilog={folder}/epilog
KillWait=2
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=1
SlurmdLogFile={folder}/%n/log
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
MinJobAge=3600
NodeName=DEFAULT CPUs=1 RealMemory=8000
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]}
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]}
NodeName=node3 NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[3]}
PartitionName=main Nodes=ALL Default=YES State=UP
"""
NODES = ["node1", "node2", "node3"]
LATE = "results/graph/clusters.parquet"
# One job's first attempt gets too little memory, as if its data were larger than expected.
STARVE = 'case "$*" in *rule_seam_table*) mkdir {folder}/starved 2>&- && set -- "$@" --mem 20; esac'
SCRIPTS = {
    "prolog": "echo export TMPDIR={folder}/$SLURMD_NODENAME/scratch",
    # As a slow shared disk would, this hides one output for a while after its job has ended.
    "epilog": '[ -z "$SLURM_STEP_ID" ] && [ -e {late} ] && mkdir {folder}/late '
    "&& mv {late} {folder}/late; true",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def start():
    with ExitStack() as started:

        def launch(*command):
            process = started.enter_context(subprocess.Popen(list(map(str, command))))
            started.callback(process.terminate)
            return process

        yield launch


@pytest.fixture
def demo(finished, tmp_path):
    shutil.copytree(finished.root, tmp_path / "demo", ignore=shutil.ignore_patterns("results"))
    return Project.open(tmp_path / "demo")


def check_results(project, local, folders=("graph", "tables", "volumes/fused.ome.zarr")):
    for folder in folders:
        assert digests(project.results / folder) == digests(local.results / folder) != {}


def test_a_dask_scheduler_that_loses_a_worker(demo, finished, start):
    dask, port = Path(sys.executable).with_name("dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start(dask, "scheduler", "--port", port, *quiet)
    workers = [
        start(dask, "worker", address, "--nthreads", 1, "--no-nanny", "--name", n, *quiet)
        for n in range(2)
    ]
    edit_config(demo.root, compute={"scheduler": address})
    with Client(address, timeout=60) as client:
        client.wait_for_workers(2)
        victim = next(
            a
            for a, about in client.scheduler_info()["workers"].items()
            if str(about["name"]) == "0"
        )
        run = start(*COMMAND, "run", demo.root, "--cores", 2)
        wait_until(lambda: client.processing()[victim], 300)
        workers[0].kill()
    assert run.wait(900) == 0
    check_results(demo, finished)


@pytest.fixture
def slurm(tmp_path, demo, start, monkeypatch):
    if not shutil.which("slurmctld") or os.geteuid() != 0:
        pytest.skip("needs root, and Debian's munge, slurmctld, slurmd and slurm-client")
    (folder := tmp_path / "slurm").mkdir()
    settings = {
        "host": socket.gethostname().split(".")[0],
        "user": getpass.getuser(),
        "ports": [free_port() for _ in range(4)],
    }
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, **settings))
    (folder / "state").mkdir()
    (folder / "munge.key").write_bytes(os.urandom(128))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    scripts = {n: line.format(folder=folder, late=demo.root / LATE) for n, line in SCRIPTS.items()}
    # The executor plugin drops SLURM's variables, so each command is told of this cluster anew.
    for name in ("sacct", "sacctmgr", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun"):
        scripts[name] = f'SLURM_CONF={folder}/slurm.conf exec {shutil.which(name)} "$@"'
    scripts["sbatch"] = f"{STARVE.format(folder=folder)}\n{scripts['sbatch']}"
    for name, line in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    wait_until((folder / "munge.socket").exists)
    start("slurmctld", "-D")
    for node in NODES:
        for own in ("spool", "scratch"):
            (folder / node / own).mkdir(parents=True)
        start("slurmd", "-D", "-N", node)
    wait_until(lambda: ask("sinfo", "-ho", "%D %t") == ["3", "idle"], 60)
    yield folder
    ask("scancel", "--me")


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def running_job(but=None):
    """The id and the node of one, as soon as there is one."""
    found = []

    def is_found():
        words = ask("squeue", "-h", "--states=RUNNING", "-o", "%i %N")
        found.extend(job for job in zip(words[::2], words[1::2], strict=True) if job[0] != but)
        return found

    wait_until(is_found, 300)
    return found[0]


def take_down(node):
    ask("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")


def ended_jobs(slurm):
    lines = (slurm / "jobs.txt").read_text().splitlines()
    return [dict(word.split("=", 1) for word in line.split() if "=" in word) for line in lines]


def test_the_slurm_profile_outlasts_limits_of_time_and_memory_a_lost_node_and_a_late_file(
    demo, finished, slurm, start
):
    options = ["--slurm-init-seconds-before-status-checks", 1, "--seconds-between-status-checks", 1]
    options += ["--slurm-status-command", "squeue", "--slurm-no-account"]  # It has no accounting.
    run = start(
        *COMMAND, "run", demo.root, "analysis", "--profile", demo.root / "profiles/slurm", *options
    )
    slow, _ = running_job()
    ask("scancel", "--full", "--signal=STOP", slow)
    ask("scontrol", "update", f"JobId={slow}", "EndTime=now+1")
    take_down(running_job(but=slow)[1])
    hidden = slurm / "late" / Path(LATE).name
    wait_until(lambda: hidden.exists() or run.poll() is not None, 900)
    time.sleep(10)
    hidden.rename(demo.root / LATE)
    assert run.wait(900) == 0
    check_results(demo, finished)
    jobs = ended_jobs(slurm)
    assert {"TIMEOUT", "NODE_FAIL", "COMPLETED"} <= {job["JobState"] for job in jobs}
    assert {job["NodeList"] for job in jobs} >= set(NODES)
    assert any("exceeded memory limit" in (slurm / node / "log").read_text() for node in NODES)
    asked_mb = [
        receipt["request"]["mem_mb"]
        for project in (finished, demo)
        for receipt in receipts(project.root)
        if receipt["rule"] == "seam_table"
    ]
    assert asked_mb[1] >= 2 * asked_mb[0]
    minutes = [receipt["request"]["runtime"] for receipt in receipts(demo.root)]
    assert max(filter(None, minutes)) >= 2 * min(filter(None, minutes))


def test_dask_jobqueue_outlasts_a_lost_node(demo, finished, slurm, start):
    options = {
        "scheduler_options": {"host": "127.0.0.1"},
        "worker_extra_args": ["--host", "127.0.0.1"],
        "memory": "2GB",
    }
    edit_config(
        demo.root, compute={"jobqueue": "slurm", "max_workers": 2, "jobqueue_options": options}
    )
    run = start(*COMMAND, "run", demo.root, "analysis", "--until", "watershed", "--cores", 1)
    take_down(running_job()[1])
    assert run.wait(900) == 0
    check_results(demo, finished, ["work/segments"])
    assert {job["Name"] for job in ended_jobs(slurm)} == {"dask-worker"}

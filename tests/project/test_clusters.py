"""The demo on real schedulers, started here on loopback. Opt in with SMARTEM_CLUSTER_TESTS=1."""

import getpass
import json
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

from benchmarks.common import edit_config, make_project
from smartem_lib.project.new import DEMO
from tests.conftest import COMMAND, run_workflow

pytestmark = pytest.mark.skipif(
    not os.environ.get("SMARTEM_CLUSTER_TESTS"), reason="opt in with SMARTEM_CLUSTER_TESTS=1"
)

SLURM_CONF = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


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
def demo(tmp_path):
    return make_project(tmp_path / "demo", DEMO, {"wafer": {"sections": 3}})


def check_results(project):
    summary = json.loads((project.results / "summary.json").read_text())
    assert summary["tiles"] == 27
    assert summary["vi_split_bits"] + summary["vi_merge_bits"] < 0.5


def test_a_dask_scheduler_that_loses_a_worker(demo, start):
    dask, port = Path(sys.executable).with_name("dask"), free_port()
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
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
    check_results(demo)


@pytest.fixture
def slurm(tmp_path, start, monkeypatch):
    if not shutil.which("slurmctld") or os.geteuid() != 0:
        pytest.skip("needs root, and Debian's munge, slurmctld, slurmd and slurm-client")
    (folder := tmp_path / "slurm").mkdir()
    settings = {
        "host": socket.gethostname().split(".")[0],
        "user": getpass.getuser(),
        "ports": [free_port(), free_port()],
    }
    (folder / "slurm.conf").write_text(SLURM_CONF.format(folder=folder, **settings))
    (folder / "state").mkdir()
    (folder / "munge.key").write_bytes(os.urandom(128))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    # The executor plugin drops SLURM's variables, so each command is told of this cluster anew.
    for name in ("sacct", "sacctmgr", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun"):
        script = f'#!/bin/sh\nSLURM_CONF={folder}/slurm.conf exec {shutil.which(name)} "$@"\n'
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    wait_until((folder / "munge.socket").exists)
    start("slurmctld", "-D")
    start("slurmd", "-D", "-N", "localhost")
    wait_until(
        lambda: (
            "idle\n"
            in subprocess.run(["sinfo", "-ho", "%t"], capture_output=True, text=True).stdout
        ),
        60,
    )
    return folder / "jobs.txt"


def test_the_slurm_profile(demo, slurm):
    polling = [
        "--slurm-init-seconds-before-status-checks",
        "2",
        "--seconds-between-status-checks",
        "2",
    ]
    polling += ["--slurm-status-command", "squeue", "--slurm-no-account"]  # It has no accounting.
    output = run_workflow(demo.root, "--profile", demo.root / "profiles" / "slurm", *polling)
    check_results(demo)
    assert "acquire_sections" in output
    assert slurm.read_text().count("JobState=COMPLETED") > 15


def test_dask_jobqueue(demo, slurm):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {
        "scheduler_options": loopback,
        "worker_extra_args": ["--host", "127.0.0.1"],
        "memory": "2GB",
    }
    edit_config(
        demo.root, compute={"jobqueue": "slurm", "max_workers": 2, "jobqueue_options": options}
    )
    run_workflow(demo.root, "--until", "borders")
    assert len(list(demo.results.glob("work/borders/*/*/*.zst"))) == 27
    wait_until(lambda: "Name=dask-worker" in slurm.read_text())

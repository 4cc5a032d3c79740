import os
import signal
import sys
import time
import urllib.request
from functools import partial

import numpy as np
import psutil
import pytest

from smartem_lib.config.analysis import Compute
from smartem_lib.jobs.clusters import walltime_seconds
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path


def native_threads(_):
    import cv2
    import scipy.linalg  # noqa: F401  It brings a BLAS pool of its own.
    import threadpoolctl

    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return os.getpid(), max(cv2.getNumThreads(), *pools)


def die_once(marker, number):
    if number == 3 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2


def test_workers_keep_to_one_thread_and_a_killed_workers_task_is_redone(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "24")
    with DaskWorkers(Compute(), 2) as workers:
        processes, threads = zip(*workers.map(native_threads, range(6), "threads"), strict=True)
        assert workers.map(partial(die_once, tmp_path / "died"), range(8), "squares") == [
            n**2 for n in range(8)
        ]
    assert (tmp_path / "died").exists()
    assert os.getpid() not in processes
    assert set(threads) == {1}


def run_a_large_image(_):
    model = load_model(starter_path("homogenizer"), "slow scan")
    model(np.zeros((model.card.architecture["inputs"], 2048, 2048), np.float32))
    return resident_mb(None)


def resident_mb(_):
    return psutil.Process().memory_info().rss / 1e6


@pytest.mark.skipif(sys.platform != "linux", reason="other allocators keep memory differently")
def test_a_worker_gives_up_a_networks_memory_when_it_turns_to_other_work():
    with DaskWorkers(Compute(), 2) as workers:
        during = workers.map(run_a_large_image, range(2), "network")
        after = workers.map(resident_mb, range(6), "tables")
    assert max(after) < min(during) - 150


def wait_for_the_last(folder, number):
    """The first task ends only once all the others have."""
    while number == 0 and not (folder / "39").exists():
        time.sleep(0.01)
    (folder / str(number)).touch()
    return number


def test_a_slow_task_holds_up_no_other_and_a_stream_keeps_its_order(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("smartem_lib.jobs.workers._TASKS_WORTH_WATCHING", 40)
    with DaskWorkers(Compute(), 2) as workers:
        task = partial(wait_for_the_last, tmp_path)
        assert workers.map(task, range(40), "waiting") == list(range(40))
        assert list(workers.stream(abs, range(-30, 0), "in order")) == list(range(30, 0, -1))
        (address,) = (said.split()[-1] for said in caplog.messages if "are shown at" in said)
        assert address.startswith("http://127.0.0.1:")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            assert b"Dask" in page.read()


@pytest.mark.parametrize(
    ("queue", "walltime", "seconds"),
    [
        ("slurm", "04:00:00", 14_400),
        ("slurm", 90, 5400),
        ("slurm", "10:30", 630),
        ("slurm", "2-06", 194_400),
        ("slurm", "UNLIMITED", 0),
        ("lsf", "10:30", 37_800),
        ("lsf", "90", 5400),
        ("pbs", "10:30", 630),
        ("sge", "90", 90),
    ],
)
def test_a_wall_time_is_read_as_its_queue_reads_it(queue, walltime, seconds):
    assert walltime_seconds(walltime, queue) == seconds

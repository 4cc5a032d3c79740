import os
import signal
import sys
from functools import partial

import numpy as np
import psutil
import pytest

from smartem_lib.config.analysis import Compute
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

"""Local jobs without start-up: each is forked from one warm process, and all share their workers.

A job that Snakemake starts as a script spends seconds on imports, and as many on its Dask cluster.
"""

import atexit
import inspect
import multiprocessing
import threading
from collections.abc import Callable
from dataclasses import replace
from multiprocessing import connection, forkserver
from types import SimpleNamespace
from typing import Any

from snakemake.exceptions import SpawnedJobError

from smartem_lib.core.workers import available_cores
from smartem_lib.pipeline.job import Order, carry_out
from smartem_lib.pipeline.workers import local_cluster

# A job with any of these has to start as Snakemake arranges it.
_OWN_SURROUNDINGS = ("conda_env", "container_img", "env_modules", "shadow_dir", "bench_record")


class WarmJobs:
    def __init__(self) -> None:
        self._cluster: Any = None
        self._busy_threads = 0
        self._lock = threading.Lock()

    def wrapping(self, script: Callable[..., None]) -> Callable[..., None]:
        """What runs a rule's jobs in place of `script`, which is Snakemake's function for that."""
        if "forkserver" not in multiprocessing.get_all_start_methods():
            return script
        signature = inspect.signature(script)

        def run(*arguments: Any) -> None:
            job = signature.bind(*arguments).arguments
            if any(job[name] for name in _OWN_SURROUNDINGS):
                return script(*arguments)
            self._run(Order.of(SimpleNamespace(**job)))

        return run

    def _run(self, order: Order) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["smartem_lib.pipeline.preloaded"])
        threads = min(order.threads, available_cores())
        with self._lock:
            forkserver.ensure_running()
            self._busy_threads += threads
            address = (
                self._workers(min(self._busy_threads, available_cores())) if threads > 1 else None
            )
            process = context.Process(
                target=carry_out, args=[replace(order, shared_cluster=address)]
            )
            process.start()
        connection.wait([process.sentinel])
        # Starting a process polls the others, and an exit code can be read only once.
        with self._lock:
            process.join()
            self._busy_threads -= threads
        if process.exitcode:
            raise SpawnedJobError

    def _workers(self, count: int) -> str:
        """The address of at least this many."""
        if self._cluster is None:
            import dask

            dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
            self._cluster = local_cluster(count)
            atexit.register(self._cluster.close)
        elif len(self._cluster.worker_spec) < count:
            self._cluster.scale(count)
        return str(self._cluster.scheduler_address)

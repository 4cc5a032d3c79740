"""Workers on Dask."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

from smartem_lib.config.analysis import Compute
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import progress
from smartem_lib.core.workers import Item, Result, Workers, prepare_process


def peak_memory_bytes() -> int:
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _run_task(function: Callable[[Item], Result], item: Item) -> tuple[Result, int]:
    prepare_process()
    return function(item), peak_memory_bytes()


class DaskWorkers(Workers):
    """This process for a one-thread job; otherwise a Dask cluster, started at first need."""

    def __init__(self, settings: Compute, threads: int) -> None:
        self.peak_bytes = 0
        self._settings, self._threads = settings, threads
        self._client: Any = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        task = partial(_run_task, function)
        is_remote = self._settings.scheduler or self._settings.jobqueue
        if is_remote or (self._threads > 1 and len(items) > 1):
            outcomes = self._on_cluster(task, items, label)
        else:
            outcomes = map(task, items)
        for result, peak_bytes in progress(outcomes, label, len(items)):
            self.peak_bytes = max(self.peak_bytes, peak_bytes)
            yield result

    def _on_cluster(
        self, task: Callable[[Any], Any], items: Sequence[Any], label: str
    ) -> Iterator[Any]:
        from distributed import KilledWorker

        self._client = self._client or self._connect()
        # Wrapping keeps Dask from searching each item for nested tasks.
        futures = self._client.map(_call, [partial(task, item) for item in items], pure=False)[::-1]
        while futures:
            try:
                yield futures.pop().result()
            except KilledWorker as error:
                raise SmartEMError(
                    f"{label}: one task has killed several workers, most likely for memory. "
                    "Give the job more, or lower compute.block_px."
                ) from error

    def _connect(self) -> Any:
        import dask
        from distributed import Client

        # By default a worker returns memory so eagerly that large arrays become slow.
        no_trimming = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
        self._resources.enter_context(dask.config.set(no_trimming))
        target = self._settings.scheduler or self._resources.enter_context(self._start_cluster())
        try:
            return self._resources.enter_context(Client(target, set_as_default=False))
        except (OSError, ValueError) as error:
            raise SmartEMError(
                f"compute.scheduler: no Dask scheduler answers at {target} ({error}). "
                "Start it, or leave the key empty."
            ) from error

    def _start_cluster(self) -> Any:
        if not self._settings.jobqueue:
            from distributed import LocalCluster

            return LocalCluster(
                n_workers=self._threads,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.ERROR,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
        import dask_jobqueue

        kind = getattr(dask_jobqueue, f"{self._settings.jobqueue.upper()}Cluster")
        options = {"cores": 1, "memory": "4GB", "log_directory": "results/logs/dask"}
        try:
            return kind(
                n_workers=self._settings.max_workers, **options | self._settings.jobqueue_options
            )
        except (TypeError, ValueError, OSError, RuntimeError) as error:
            raise SmartEMError(
                f"compute.jobqueue: the workers cannot be started ({error})."
            ) from error


def _call(task: Callable[[], Result]) -> Result:
    return task()

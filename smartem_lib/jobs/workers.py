"""Workers on Dask."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, Self

import psutil

from smartem_lib.config.analysis import Compute
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import progress
from smartem_lib.core.workers import Item, Result, Workers, prepare_process, return_freed_memory

_TASKS_AHEAD = 3
_REMOTE_TASKS_AHEAD = 2000
_MOST_KEPT_BYTES = 350e6
_DASK_SETTINGS = {
    # By default a worker returns memory so eagerly that large arrays become slow.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Nobody looks at these, and they take a share of each core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "1 hour",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1 hour",
    "distributed.scheduler.default-task-durations": {"_in_worker": "10s"},
}


def peak_memory_bytes() -> int:
    with suppress(OSError, IndexError):
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def forget_peak_memory() -> None:
    """Only Linux can. Elsewhere a worker reports the most that it has ever held."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


@lru_cache(maxsize=1)
def _turn_to(label: str) -> None:
    """Between kinds of task, a worker drops what the last kind left behind."""
    if psutil.Process().memory_info().rss > _MOST_KEPT_BYTES:
        from smartem_lib.nets.model import forget_models

        forget_models()
        return_freed_memory()


def _run_task(function: Callable[[Item], Result], gpu: bool, item: Item) -> Result:
    prepare_process()
    if not gpu:
        return function(item)
    from smartem_lib.nets.model import Runtime, running_on

    with running_on(Runtime(gpu=True)):
        return function(item)


def _in_worker(task: Callable[[], Result], label: str) -> tuple[Result, int, float]:
    """With the memory and the core time that it took."""
    _turn_to(label)
    forget_peak_memory()
    started = time.process_time()
    return task(), peak_memory_bytes(), time.process_time() - started


def _local_cluster(workers: int) -> Any:
    import dask
    from distributed import LocalCluster

    dask.config.set(_DASK_SETTINGS)
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.ERROR,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


class DaskWorkers(Workers):
    """This process for a one-thread job; otherwise a Dask cluster, started at first need."""

    def __init__(self, settings: Compute, threads: int, scratch: Path | None = None) -> None:
        super().__init__(scratch)
        self.peak_bytes, self.core_seconds = 0, 0.0
        self._settings, self.threads = settings, threads
        self._client: Any = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        task = partial(_run_task, function, self._settings.gpu)
        is_remote = self._settings.scheduler or self._settings.jobqueue
        if is_remote or (self.threads > 1 and len(items) > 1):
            ahead = _REMOTE_TASKS_AHEAD if is_remote else _TASKS_AHEAD * self.threads
            return progress(self._on_cluster(task, items, ahead, label), label, len(items))
        return progress(map(task, items), label, len(items))

    def _on_cluster(
        self, task: Callable[[Any], Any], items: Sequence[Any], ahead: int, label: str
    ) -> Iterator[Any]:
        """Only some tasks are out at a time, so that neither they nor their results pile up."""
        from distributed import KilledWorker

        self._client = self._client or self._connect()
        # Wrapping keeps Dask from searching each item for nested tasks.
        submitted = (
            self._client.submit(_in_worker, partial(task, item), label, pure=False)
            for item in items
        )
        futures = deque(islice(submitted, ahead))
        while futures:
            try:
                result, peak_bytes, core_seconds = futures.popleft().result()
            except KilledWorker as error:
                raise SmartEMError(
                    f"{label}: one task has killed several workers, most likely for memory. "
                    "Give the job more, or lower compute.block_px."
                ) from error
            futures.extend(islice(submitted, 1))
            self.peak_bytes = max(self.peak_bytes, peak_bytes)
            self.core_seconds += core_seconds
            yield result

    def _connect(self) -> Any:
        import dask
        from distributed import Client

        self._resources.enter_context(dask.config.set(_DASK_SETTINGS))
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
            return _local_cluster(self.threads)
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

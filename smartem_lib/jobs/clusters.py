"""Starting the Dask cluster of a job, or reaching one that runs already."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster

from smartem_lib.config.analysis import Compute
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import note

_ANY_LOOPBACK_PORT = "127.0.0.1:0"
# Of a worker's wall time. The rest is for its start, its last block and the stagger.
_LIFETIME_SHARE, _STAGGER_SHARE = 0.8, 0.05
_DASK_SETTINGS = {
    # By default a worker returns memory so eagerly that large arrays become slow.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These take a share of each core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1 hour",
    "distributed.scheduler.default-task-durations": {"_in_worker": "10s"},
}


@contextmanager
def connected(settings: Compute, threads: int, with_dashboard: bool) -> Iterator[Client]:
    with dask.config.set(_DASK_SETTINGS), ExitStack() as started:
        if not (target := settings.scheduler):
            scheduler = {"dashboard": with_dashboard, "dashboard_address": _ANY_LOOPBACK_PORT}
            is_queued = settings.jobqueue is not None
            cluster = _queued(settings, scheduler) if is_queued else _local(threads, scheduler)
            target = started.enter_context(cluster)
            if with_dashboard:
                port = cluster.scheduler_info["services"]["dashboard"]
                note("While this job runs, its workers are shown at http://127.0.0.1:%d", port)
        try:
            client = started.enter_context(Client(target, set_as_default=False))
        except (OSError, ValueError) as error:
            raise SmartEMError(
                f"compute.scheduler: no Dask scheduler answers at {target} ({error}). "
                "Start it, or leave the key empty."
            ) from error
        yield client


def _local(workers: int, scheduler: dict[str, Any]) -> Any:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=None,
        # A task's error reaches the job anyway, and a worker's last heartbeat may fail harmlessly.
        silence_logs=logging.CRITICAL,
        scheduler_kwargs=scheduler,
    )


def _queued(settings: Compute, scheduler: dict[str, Any]) -> Any:
    """It asks for workers as there is work, and for new ones in the place of those that end."""
    import dask_jobqueue

    kind = getattr(dask_jobqueue, f"{settings.jobqueue}".upper() + "Cluster")
    try:
        cluster = kind(**queue_options(settings, scheduler))
    except (TypeError, ValueError, OSError, RuntimeError) as error:
        raise SmartEMError(f"compute.jobqueue: the workers cannot be started ({error}).") from error
    # A worker may have waited long in the queue, so it is kept over a pause in the work.
    cluster.adapt(minimum_jobs=1, maximum_jobs=settings.max_workers, wait_count=60)
    return cluster


def queue_options(settings: Compute, scheduler: dict[str, Any]) -> dict[str, Any]:
    """The user's own come last, and so overrule ours."""

    def chosen(name: str) -> Any:
        in_dask = dask.config.get(f"jobqueue.{settings.jobqueue}.{name}", None)
        return settings.jobqueue_options.get(name, in_dask)

    seconds = walltime_seconds(chosen("walltime"), settings.jobqueue)
    retiring = ["--lifetime", f"{_LIFETIME_SHARE * seconds:.0f}s"]
    retiring += ["--lifetime-stagger", f"{_STAGGER_SHARE * seconds:.0f}s"]
    ours = [*(retiring if seconds else []), "--dashboard-address", _ANY_LOOPBACK_PORT]
    return {
        "cores": 1,
        "memory": "4GB",
        "log_directory": "results/logs/dask",
        **settings.jobqueue_options,
        "scheduler_options": scheduler | (chosen("scheduler_options") or {}),
        "worker_extra_args": [*ours, *(chosen("worker_extra_args") or [])],
    }


def walltime_seconds(walltime: object, queue: str | None) -> int:
    """As that queue reads it. It is 0 for a word such as UNLIMITED."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))):
        return 0
    days, parts = found[1], [int(part) for part in found[2].split(":")]
    if days:
        units = [3600, 60, 1][: len(parts)]
    elif len(parts) < 3 and queue in ("slurm", "lsf"):
        units = [60, 1][: len(parts)] if queue == "slurm" else [3600, 60][-len(parts) :]
    else:
        units = [3600, 60, 1][-len(parts) :]
    return 86_400 * int(days or 0) + sum(p * u for p, u in zip(parts, units, strict=True))

"""Workers on Dask."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence, Sized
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

_TASKS_IN_FLIGHT = 3
_REMOTE_TASKS_IN_FLIGHT = 2000
_TASKS_WORTH_WATCHING = 200
_MOST_KEPT_BYTES = 350e6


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


class DaskWorkers(Workers):
    """This process for a one-thread job; otherwise a Dask cluster, started at first need."""

    def __init__(self, settings: Compute, threads: int, scratch: Path | None = None) -> None:
        super().__init__(scratch)
        self.peak_bytes, self.core_seconds = 0, 0.0
        self._settings, self.threads = settings, threads
        self._is_remote = bool(settings.scheduler or settings.jobqueue)
        self._client: Any = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        early: dict[int, Result] = {}
        completed = self._completed(function, items, label, early)
        for number in range(len(items)):
            while number not in early:
                early.update([next(completed)])
            yield early.pop(number)

    def _completed(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        label: str,
        held: Sized = (),
    ) -> Iterator[tuple[int, Result]]:
        """Results that the caller has `held` back count as in flight, or they would pile up."""
        task = partial(_run_task, function, self._settings.gpu)
        if self._is_remote or (self.threads > 1 and len(items) > 1):
            return progress(self._on_cluster(task, items, label, held), label, len(items))
        return progress(enumerate(map(task, items)), label, len(items))

    def _on_cluster(
        self, task: Callable[[Any], Any], items: Sequence[Any], label: str, held: Sized
    ) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker, as_completed

        from smartem_lib.jobs.clusters import connected

        self._client = self._client or self._resources.enter_context(
            connected(self._settings, self.threads, len(items) >= _TASKS_WORTH_WATCHING)
        )
        most = _REMOTE_TASKS_IN_FLIGHT if self._is_remote else _TASKS_IN_FLIGHT * self.threads
        waiting, done = enumerate(items), as_completed(loop=self._client.loop)
        numbers: dict[Any, int] = {}
        for _ in items:
            for number, item in islice(waiting, max(most - len(numbers) - len(held), 0)):
                # Wrapping keeps Dask from searching each item for nested tasks.
                future = self._client.submit(_in_worker, partial(task, item), label, pure=False)
                numbers[future] = number
                done.add(future)
            try:
                result, peak_bytes, core_seconds = (future := next(done)).result()
            except KilledWorker as error:
                raise SmartEMError(
                    f"{label}: one task has killed several workers, most likely for memory. "
                    "Give the job more, or lower compute.block_px."
                ) from error
            self.peak_bytes = max(self.peak_bytes, peak_bytes)
            self.core_seconds += core_seconds
            yield numbers.pop(future), result

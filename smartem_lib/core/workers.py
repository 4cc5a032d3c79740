"""How library code spreads tiles and blocks, without knowing where they run."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeVar

from smartem_lib.core.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Workers:
    """Runs tasks in this process. A task reads its own input and writes its own output."""

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        return list(self.stream(function, items, label))

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        """Results in the order of `items`. A lost task may be redone, so it must bear repeating."""
        return progress(map(function, items), label, len(items))


@cache
def prepare_process() -> None:
    """One thread in every native pool, because the parallelism is between tasks."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    import cv2
    import threadpoolctl

    cv2.setNumThreads(1)
    threadpoolctl.threadpool_limits(1)
    if libc := _glibc():
        # Reusing freed image buffers spares the page faults that fresh ones cost.
        libc.mallopt(_M_MMAP_THRESHOLD, 64 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def return_freed_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1

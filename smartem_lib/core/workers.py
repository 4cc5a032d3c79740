"""How library code spreads tiles and blocks, without knowing where they run."""

import ctypes
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import count
from pathlib import Path
from typing import TypeVar

from smartem_lib.core.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_NOTES = "finished.jsonl"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Workers:
    """Runs tasks in this process. A task reads its own input and writes its own output."""

    def __init__(self, scratch: Path | None = None) -> None:
        """A `scratch` folder that a killed attempt at the very same work has left resumes it."""
        self._lasting_scratch = scratch
        self._noted = _read_notes(scratch / _NOTES) if scratch else {}
        self._rounds = count()

    @property
    def is_resumed(self) -> bool:
        return bool(self._noted)

    @cached_property
    def scratch(self) -> Path:
        """A folder for what is needed only until the work is done."""
        if self._lasting_scratch:
            self._lasting_scratch.mkdir(parents=True, exist_ok=True)
            return self._lasting_scratch
        self._temporary = tempfile.TemporaryDirectory()
        return Path(self._temporary.name)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        results = dict(self._completed(function, items, label))
        return [results[number] for number in range(len(items))]

    def _completed(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[tuple[int, Result]]:
        """Each item's place and its result, in any order."""
        return enumerate(self.stream(function, items, label))

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        """Results in the order of `items`. A lost task may be redone, so it must bear repeating."""
        return progress(map(function, items), label, len(items))

    def finish(
        self, function: Callable[[Item], Iterable[Path]], items: Sequence[Item], label: str
    ) -> None:
        """Run tasks that return the files they wrote. Those of a killed attempt are kept."""
        prefix = f"{next(self._rounds)} {label}"
        todo = {
            name: item
            for number, item in enumerate(items)
            if not self._is_finished(name := f"{prefix} {number}")
        }
        names = list(todo)
        for number, files in self._completed(function, list(todo.values()), label):
            if self._lasting_scratch:
                sizes = {str(file): file.stat().st_size for file in files}
                with (self.scratch / _NOTES).open("a") as notes:
                    notes.write("\n" + json.dumps({names[number]: sizes}))

    def _is_finished(self, name: str) -> bool:
        return name in self._noted and all(
            os.path.isfile(file) and os.path.getsize(file) == size
            for file, size in self._noted[name].items()
        )


def _read_notes(path: Path) -> dict[str, dict[str, int]]:
    noted: dict[str, dict[str, int]] = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError):  # A kill can leave half a line.
            noted |= json.loads(line)
    return noted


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
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)
        libc.mallopt(_M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1

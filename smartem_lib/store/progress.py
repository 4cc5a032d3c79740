"""Notes of finished tasks, so that a killed or repeated job does only what is missing or stale."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from smartem_lib import __version__
from smartem_lib.core.files import value_digest
from smartem_lib.core.workers import Workers

FORMAT_VERSION = 1


def key_of(*parts: object) -> str:
    """Stands for all that a result depends on. `parts` are values that JSON can hold."""
    return value_digest([__version__, *parts])[:24]


class Task(NamedTuple):
    name: str
    key: str
    item: Any
    file: Path
    """What it writes."""


@dataclass(frozen=True)
class Progress:
    """A file of lines, each of which gives some tasks the key that they were finished for."""

    path: Path

    def read(self) -> dict[str, str]:
        keys: dict[str, str | None] = {}
        with suppress(FileNotFoundError), self.path.open("rb") as lines:
            for line in lines:
                with suppress(ValueError):  # A kill can leave half a line.
                    noted = json.loads(line)
                    keys |= noted["keys"] if noted["format_version"] == FORMAT_VERSION else {}
        return {name: key for name, key in keys.items() if key}

    def note(self, keys: Mapping[str, str | None]) -> None:
        if keys:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as lines:
                lines.write("\n" + json.dumps({"format_version": FORMAT_VERSION, "keys": keys}))

    def forget(self, names: Iterable[str]) -> None:
        """Before their files change, because a kill may come before the next note."""
        self.note(dict.fromkeys(names))

    def finish(
        self, function: Callable[[Any], object], tasks: Sequence[Task], workers: Workers, label: str
    ) -> list[Task]:
        """Run the tasks that are not finished, and return those."""
        finished = self.read()
        todo = [t for t in tasks if finished.get(t.name) != t.key or not t.file.exists()]
        self.forget(task.name for task in todo if task.name in finished)
        outcomes = workers.stream(function, [task.item for task in todo], label)
        for task, _ in zip(todo, outcomes, strict=True):
            self.note({task.name: task.key})
        return todo

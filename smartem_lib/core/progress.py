"""Progress as whole log lines, which stay readable in log files and beside other jobs."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

BRIEF_VARIABLE = "SMARTEM_BRIEF_OUTPUT"
"""Set while the terminal shows a summary, so that jobs write to their logs only."""

RESTART = logging.INFO + 6
"""The level of the reason why a job ends its run, so that it starts again."""

_INTERVAL_S = 5.0
_NOTE = logging.INFO + 5
_PREFIXES = {
    _NOTE: "note: ",
    RESTART: "restart: ",
    logging.WARNING: "warning: ",
    logging.ERROR: "error: ",
}
log = logging.getLogger("smartem")


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def data_size(size_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if size_bytes >= size:
            return f"{size_bytes / size:.1f} {unit}"
    return f"{size_bytes / 1e6:.1f} MB"


def progress(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield `items`, and every few seconds log how many are done and how long is left."""
    started = reported = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - reported >= _INTERVAL_S and done < total:
            reported = now
            left = duration((now - started) / done * (total - done))
            log.info("%s: %d of %d, %s left", label, done, total, left)


def note(message: str, *arguments: object) -> None:
    """Log a finding that is shown even where progress is not."""
    log.log(_NOTE, message, *arguments)


def level_of(line: str) -> int:
    """Of the message that begins with this line of a log."""
    return next((level for level, own in _PREFIXES.items() if line.startswith(own)), logging.INFO)


class _Prefixed(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _PREFIXES.get(record.levelno, "") + super().format(record)


def _once_only() -> Callable[[logging.LogRecord], bool]:
    """A file that is read twice would draw each of its warnings twice."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno not in (logging.WARNING, _NOTE):
            return True
        is_repeated = record.getMessage() in said
        said.add(record.getMessage())
        return not is_repeated

    return is_new


def log_to(*handlers: logging.Handler) -> None:
    for handler in handlers:
        handler.setFormatter(_Prefixed())
        handler.filters = [_once_only()]
    log.handlers = list(handlers)
    log.setLevel(logging.INFO)
    log.propagate = False

"""Snakemake's output, cut down to what a person can read. Its log file still gets everything."""

import logging
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn
from snakemake_interface_logger_plugins.common import LogEvent

from smartem_lib.core.files import file_stamp
from smartem_lib.core.progress import RESTART, duration, level_of

_MAX_WARNINGS = 8
_MAX_ERROR_LINES = 14
_POLL_S = 0.5
_CLOCK_SLACK_S = 0.02
_REQUESTS = ("mem_mb", "runtime")


class _Display(ABC):
    @abstractmethod
    def take(self, record: Any, event: LogEvent | None) -> bool:
        """Returns whether the record still needs showing."""

    def end(self) -> None:  # noqa: B027
        """After the last record."""


def brief_display(is_dry_run: bool, root: Path) -> _Display:
    return _DryRun() if is_dry_run else _Bars(root)


class _DryRun(_Display):
    """Each rule's jobs, and the most that one of them asks for."""

    def __init__(self) -> None:
        self._most: dict[str, list[int]] = {}

    def take(self, record: Any, event: LogEvent | None) -> bool:
        if event == LogEvent.JOB_INFO:
            asked = [record.threads, *(record.resources.get(name, 0) for name in _REQUESTS)]
            # What follows from the size of an input that is not made yet is text for now.
            asked = [amount if isinstance(amount, int | float) else 0 for amount in asked]
            before = self._most.get(record.rule_name, asked)
            self._most[record.rule_name] = list(map(max, asked, before))
        elif event == LogEvent.RUN_INFO and hasattr(record, "stats") and self._most:
            self._show(record.stats)
        return True

    def _show(self, counts: Mapping[str, int]) -> None:
        row = "{:<20}{:>7}{:>9}{:>9}{:>9}".format
        print("Job stats:", row("job", "count", "threads", *_REQUESTS), sep="\n")
        for rule, count in counts.items():
            most = self._most.get(rule, [0] * 3)
            print(
                row(
                    rule, count, *(amount if most[1] and amount else "" for amount in most)
                ).rstrip()
            )
        print("This was a dry run. Run times are in minutes. --verbose lists each job.")


@dataclass
class _RunningJob:
    rule: str
    log: Path | None
    began: float
    read_bytes: int = 0
    level: int = logging.INFO
    """Of its last message."""
    error: list[str] = field(default_factory=list)

    def new_lines(self) -> list[str]:
        stamp = self.log and file_stamp(self.log)
        # The log of an earlier job may still lie there.
        if not (self.log and stamp and stamp[-1] / 1e9 >= self.began - _CLOCK_SLACK_S):
            return []
        with self.log.open("rb") as file:
            file.seek(self.read_bytes)
            whole_lines = b"".join(file.read().rpartition(b"\n")[:2])
        self.read_bytes += len(whole_lines)
        return whole_lines.decode(errors="replace").splitlines()


class _Bars(_Display):
    """A bar for each stage on a terminal, and elsewhere a line for each when it is done."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(24),
            MofNCompleteColumn(),
            TextColumn("{task.fields[doing]}", markup=False),
            console=self._console,
            disable=not self._console.is_terminal,
            refresh_per_second=2,
        )
        self._totals: dict[str, int] = {}
        self._done: Counter[str] = Counter()
        self._bars: dict[str, TaskID] = {}
        self._began: dict[str, float] = {}
        self._running: dict[int, _RunningJob] = {}
        self._warnings = 0
        self._failures: set[str] = set()
        self._restarts = False
        self._held_errors: list[str] = []
        self._lock = threading.RLock()

    def take(self, record: Any, event: LogEvent | None) -> bool:
        with self._lock:
            if event == LogEvent.RUN_INFO and hasattr(record, "stats") and not self._totals:
                self._begin(record.stats)
            elif event == LogEvent.JOB_INFO:
                self._job_began(record)
            elif event == LogEvent.JOB_FINISHED and record.job_id in self._running:
                self._job_finished(self._running.pop(record.job_id))
            elif event == LogEvent.JOB_ERROR and record.jobid in self._running:
                self._job_failed(self._running.pop(record.jobid), record.rule_msg)
            elif record.levelno >= logging.ERROR and self._totals:
                self._held_errors.append(record.getMessage())
            else:
                return True
        return False

    def _begin(self, stats: Mapping[str, int]) -> None:
        self._totals = {rule: count for rule, count in stats.items() if rule != "total"}
        self._progress.start()
        threading.Thread(target=self._watch_logs, daemon=True).start()

    def _job_began(self, record: Any) -> None:
        rule, log = record.rule_name, self._root / record.log[0] if record.log else None
        self._running[record.jobid] = _RunningJob(rule, log, record.created)
        if (log or record.output) and rule not in self._bars:
            self._began[rule] = time.monotonic()
            self._bars[rule] = self._progress.add_task(rule, total=self._totals.get(rule), doing="")

    def _job_finished(self, job: _RunningJob) -> None:
        self._read_log(job)
        self._done[job.rule] += 1
        if job.rule not in self._bars:
            return
        total, took = self._totals.get(job.rule), duration(time.monotonic() - self._began[job.rule])
        is_done = self._done[job.rule] == total
        self._progress.update(self._bars[job.rule], advance=1, doing=took if is_done else "")
        if is_done and not self._console.is_terminal:
            self._console.print(f"{job.rule:<20} {total:>5,} job(s) done in {took}")

    def _job_failed(self, job: _RunningJob, cause: str | None) -> None:
        self._read_log(job)
        self._restarts |= job.level == RESTART
        if job.level == RESTART or job.rule in self._failures:
            return
        self._failures.add(job.rule)
        # A lab's own rule logs no error of ours, and then Snakemake's words are all there is.
        said = cause or "".join(self._held_errors[-1:]) or "The job has failed, perhaps for memory."
        lines = job.error or f"error: {said}".splitlines()
        place = f"The log of this {job.rule} job is {job.log}"
        place = place if job.log else f"That was in the rule {job.rule}."
        print(*lines[:_MAX_ERROR_LINES], place, sep="\n", file=sys.stderr)

    def _watch_logs(self) -> None:
        while True:
            time.sleep(_POLL_S)
            with self._lock:
                for job in self._running.values():
                    self._read_log(job)

    def _read_log(self, job: _RunningJob) -> None:
        for line in job.new_lines():
            # An error is a job's last message, and the further lines of others are indented.
            if job.level != logging.ERROR and not line.startswith(" "):
                job.level = level_of(line)
                self._warnings += job.level == logging.WARNING
            if job.level == logging.ERROR:
                job.error.append(line)
            elif job.level == logging.INFO:
                self._progress.update(self._bars[job.rule], doing=line)
            elif job.level != logging.WARNING or self._warnings <= _MAX_WARNINGS:
                self._console.print(line)

    def end(self) -> None:
        if not self._totals:
            return
        with self._lock:
            if self._console.is_terminal:
                self._progress.stop()
            results, show = self._root / "results", self._console.print
            if (hidden := self._warnings - _MAX_WARNINGS) > 0:
                show(f"{hidden:,} more warning(s) are in {results / 'logs'}.")
            if self._restarts:
                return
            if not self._done >= Counter(self._totals):
                for message in () if self._failures else self._held_errors[:1]:
                    show(message)
                total = sum(self._totals.values())
                show(f"Stopped after {self._done.total():,} of {total:,} jobs. Run again to go on.")
            elif "export_report" in self._done:
                show(f"The results are in {results}. Open {results / 'report.html'} first.")
            else:
                show(f"Done. The scans are in {self._root / 'raw'}, and the results in {results}.")

"""Running one job of a stage, with its log and its record."""

import logging
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from smartem_lib.config import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest, write_record
from smartem_lib.core.progress import log, log_to
from smartem_lib.core.workers import available_cores, prepare_process
from smartem_lib.pipeline.project import Project
from smartem_lib.pipeline.stage import Job, Stage
from smartem_lib.pipeline.workers import DaskWorkers, peak_memory_bytes

BRIEF_VARIABLE = "SMARTEM_BRIEF_OUTPUT"
"""Set while the terminal shows a summary, so that jobs write to their logs only."""


@dataclass(frozen=True)
class Assignment:
    """What Snakemake passes to a job. It is no built-in type, so it triggers no rerun."""

    stage: Stage
    config: Config
    may_image: bool


@dataclass(frozen=True)
class Order:
    """One job, as Snakemake has scheduled it."""

    assignment: Assignment
    threads: int
    inputs: Sequence[str]
    log: str
    record: str
    request: dict[str, int | None]
    is_brief: bool
    shared_cluster: str | None = None

    @classmethod
    def of(cls, job: Any) -> Self:
        """`job` has the attributes of a script's `snakemake` object."""
        request = {name: job.resources.get(name) for name in ("mem_mb", "runtime")}
        is_brief = bool(os.environ.get(BRIEF_VARIABLE))
        return cls(
            job.params.assignment,
            job.threads,
            list(job.input),
            job.log[0],
            job.output.record,
            request,
            is_brief,
        )


def run_job(snakemake: Any) -> None:
    carry_out(Order.of(snakemake))


def carry_out(order: Order) -> None:
    """The record holds what the stage found, and a digest of all that the job depended on."""
    on_terminal = [] if order.is_brief else [logging.StreamHandler()]
    log_to(*on_terminal, logging.FileHandler(order.log, "w", "utf-8"))
    prepare_process()
    try:
        write_record(Path(order.record), _run(order))
    except (SmartEMError, OSError) as error:
        log.error("%s", error)
        sys.exit(1)
    except ModuleNotFoundError as error:
        log.error("this stage needs a package that is missing: pip install %s", error.name)
        sys.exit(1)
    except KeyboardInterrupt:
        log.error("Stopped. Run again to go on from here.")
        sys.exit(130)
    except Exception as error:
        log.info("The traceback:", exc_info=True)
        log.error("%r. This is a fault in smartem-workflow. Please report it with the log.", error)
        sys.exit(1)


def _run(order: Order) -> dict[str, Any]:
    stage, config = order.assignment.stage, order.assignment.config
    started, core_started = time.perf_counter(), time.process_time()
    # More workers than cores would only take memory.
    threads = min(order.threads, available_cores())
    with DaskWorkers(config.compute, threads, order.shared_cluster) as workers:
        to_image = Project(Path.cwd(), config) if order.assignment.may_image else None
        outcome = stage.run(Job(Path.cwd(), workers, threads, to_image)) or {}
    digests = [file_digest(Path(path)) for path in order.inputs]
    return {
        "rule": stage.rule,
        "digest": value_digest([digests, stage.triggers(), outcome]),
        "seconds": round(time.perf_counter() - started, 2),
        "core_seconds": round(time.process_time() - core_started + workers.core_seconds, 2),
        "peak_bytes": max(workers.peak_bytes, peak_memory_bytes()),
        "all_processes_bytes": peak_memory_bytes() + threads * workers.peak_bytes,
        "request": order.request,
    } | outcome

"""What a stage is given, and how Snakemake calls one."""

import logging
import pkgutil
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from smartem_lib.config import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest, write_record
from smartem_lib.core.progress import log, log_to
from smartem_lib.pipeline.project import Project
from smartem_lib.pipeline.workers import Workers, peak_memory_bytes, prepare_process
from smartem_lib.store.raw import RawStore, SectionRecord


@dataclass(frozen=True)
class Job:
    project: Project
    workers: Workers
    params: dict[str, Any]
    """The rule's params and wildcards."""
    holds_microscope: bool = False
    threads: int = 1

    @property
    def config(self) -> Config:
        return self.project.config

    @cached_property
    def sections(self) -> list[SectionRecord]:
        return [self.section(name) for name in self.params["sections"]]

    def section(self, name: str) -> SectionRecord:
        section = RawStore(self.project.raw).read_section(name)
        if self.config.membranes != "auto":
            section.bright_membranes = self.config.membranes == "bright"
        return section


def run_rule(snakemake: Any) -> None:
    """Run the function named by `params.call`, and write `output.record`.

    The record holds what the function returned, and a digest of all that the job depended on.
    """
    log_to(logging.StreamHandler(), logging.FileHandler(snakemake.log[0], "w", "utf-8"))
    prepare_process()
    project = Project(Path.cwd(), Config.model_validate(snakemake.config))
    params = dict(snakemake.params.items()) | dict(snakemake.wildcards.items())
    started = time.perf_counter()
    try:
        with Workers(project.config.compute, snakemake.threads) as workers:
            job = Job(
                project,
                workers,
                params,
                bool(snakemake.resources.get("microscope")),
                snakemake.threads,
            )
            outcome = pkgutil.resolve_name(f"smartem_lib.{params['call']}")(job) or {}
        inputs = [file_digest(Path(path)) for path in snakemake.input]
        cost = {
            "seconds": round(time.perf_counter() - started, 2),
            "peak_bytes": max(workers.peak_bytes, peak_memory_bytes()),
        }
        record = {"rule": snakemake.rule, "digest": value_digest([inputs, params, outcome])}
        write_record(Path(snakemake.output.record), record | cost | outcome)
    except (SmartEMError, OSError) as error:
        log.error("error: %s", error)
        sys.exit(1)
    except ModuleNotFoundError as error:
        log.error("error: this stage needs a package that is missing: pip install %s", error.name)
        sys.exit(1)
    except KeyboardInterrupt:
        log.error("Stopped. Run again to go on from here.")
        sys.exit(130)
    except Exception:
        log.exception("This is a fault in smartem-workflow. Please report it with this log.")
        sys.exit(1)

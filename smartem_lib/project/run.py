"""One run of the workflow on a project: what it covers, and what it does before its first job."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import BaseFileLock

from smartem_lib.jobs.job import forget_unfinished_work
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.locks import wait_for
from smartem_lib.core.progress import log
from smartem_lib.jobs.invocation import Invocation, as_workflow_error
from smartem_lib.jobs.stopping import pass_stop_signals_to_jobs
from smartem_lib.project.cleaning import cleaned
from smartem_lib.project.damage import clear_damage, warn_of_leftovers
from smartem_lib.project.folder import PROJECT_LOCK, Project
from smartem_lib.project.plan import Plan
from smartem_lib.project.preflight import (
    check_plugins,
    check_writable,
    warn_of_absent_tiles,
    warn_of_slips,
)
from smartem_lib.project.scope import Scope
from smartem_lib.project.status import estimate_project
from smartem_lib.wafer.estimate import describe

_COVERED = Path(".snakemake", "smartem-mosaics.json")
"""A cluster job must see the mosaics that its submitter saw, though more have arrived."""

_runs: dict[int, "Run"] = {}


class Run:
    def __init__(self, workflow: Any, overrides: Mapping[str, Any]) -> None:
        self.asked = Invocation(workflow)
        with as_workflow_error():
            self.project = Project.open(Path.cwd(), _with_empty_values(overrides))
            self.plan = Plan(self.project)
        self.damaged: list[str] = []
        """The results that were taken away, to be made anew."""

    @classmethod
    def of(cls, workflow: Any, overrides: Mapping[str, Any]) -> "Run":
        """A module is read again for each `use rule`, and all its readings share one run."""
        if id(workflow) not in _runs:
            _runs[id(workflow)] = cls(workflow, overrides)
        return _runs[id(workflow)]

    def may_image(self, what: str) -> bool:
        has_microscope = self.project.config.microscope.driver != "none"
        return has_microscope and what in self.asked.permission.granted

    def unless_cleaned(self, files: Sequence[str]) -> list[str]:
        freed = tuple(
            path.relative_to(self.project.root).as_posix() for path in cleaned(self.project)
        )
        return [file for file in files if not file.startswith(freed)]

    @cached_property
    def scope(self) -> Scope:
        """Snakemake knows its targets only after reading the rules, so functions ask for this."""
        with as_workflow_error():
            if not self.asked.is_main_process:
                return Scope(self.plan, finished=read_record(_COVERED)["mosaics"])
            if self.asked.is_executing:
                self._lock.acquire()
                check_writable(self.project)
            for what in filter(self.may_image, ("sections", "fields")):
                check_plugins(self.project)
                self.asked.prefer(f"acquire_{what}", f"collect_{what}")
            self.asked.allow_braces_in_dry_run()
            scope = self._survey()
            self._announce(scope)
            if self.asked.is_executing or self.asked.is_dry_run:
                self.damaged = clear_damage(scope, only_warn=self.asked.is_dry_run)
                warn_of_leftovers(self.project)
            if self.asked.is_executing:
                self._prepare(scope)
            return scope

    @cached_property
    def _lock(self) -> BaseFileLock:
        """Snakemake's own lock outlives a killed run, so profiles/default trades it for this."""
        return wait_for(self.project.root / PROJECT_LOCK, "this project")

    def _survey(self) -> Scope:
        scope = Scope(self.plan, self.may_image("sections"))
        is_rehearsal = self.asked.is_dry_run and scope.unimaged and not scope.finished
        if is_rehearsal and not (scope.absent_tiles or self.may_image("fields")):
            log.warning("Nothing is imaged yet. This dry run lists the jobs as if everything were.")
            return Scope(self.plan, finished=range(len(self.plan.mosaics)))
        return scope

    def _announce(self, scope: Scope) -> None:
        project, planned = self.project, self.plan.mosaics
        images = scope.may_image or self.may_image("fields")
        if images:
            warn_of_slips(project, planned)
        if scope.may_image and (self.asked.is_executing or self.asked.is_dry_run):
            log.info("%s\n", describe(estimate_project(project, planned)))
        warn_of_absent_tiles(project, scope.absent_tiles)
        if planned and scope.unimaged and not images:
            log.warning(
                "%d planned section(s) are not imaged yet. This run only analyses what is in "
                "raw/, because %s. To image them, run the target `acquire` first.",
                scope.unimaged,
                self.asked.permission.reason,
            )

    def _prepare(self, scope: Scope) -> None:
        manifests = list(self.project.results.glob("work/sections/*.json"))
        if manifests and not _COVERED.exists():
            log.warning(
                "The folder .snakemake is new, so nothing tells which settings made the results. "
                "They are made anew. Keep that folder when you move a project."
            )
            for manifest in manifests:
                manifest.unlink()
        log.info("Networks run on the %s.", "GPU" if self.project.config.compute.gpu else "CPU")
        write_record(_COVERED, {"mosaics": list(scope.finished)})
        pass_stop_signals_to_jobs()
        if self.asked.is_forced:
            forget_unfinished_work()
        self.asked.limit_to_this_machine(self.project.config.compute.gpu)


def _with_empty_values(overrides: Any) -> Any:
    """Snakemake reads every nested value as text, even one that stands for nothing."""
    if isinstance(overrides, dict):
        return {key: _with_empty_values(value) for key, value in overrides.items()}
    return None if overrides in ("", "null") else overrides

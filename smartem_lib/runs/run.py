"""One run of the workflow on a project: what it covers, and what it does before its first job."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import BaseFileLock

from smartem_lib.jobs.job import forget_unfinished_work
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, read_record, write_record
from smartem_lib.core.locks import wait_for
from smartem_lib.core.progress import log
from smartem_lib.jobs.invocation import Invocation, as_workflow_error
from smartem_lib.jobs.restarting import restart_at_exit_if
from smartem_lib.jobs.stopping import pass_stop_signals_to_jobs
from smartem_lib.operate.status import estimate_project
from smartem_lib.project.folder import LAST_RUN, PROJECT_LOCK, Project, config_path
from smartem_lib.project.plan import Plan
from smartem_lib.project.preflight import (
    check_plugins,
    check_writable,
    warn_of_absent_tiles,
    warn_of_slips,
)
from smartem_lib.project.settings_file import migrate_config
from smartem_lib.runs.cleaning import cleaned
from smartem_lib.runs.scope import Scope
from smartem_lib.runs.staleness import manifests, require_scans_of_results, stale_outputs
from smartem_lib.runs.switched_off import remove_switched_off
from smartem_lib.store.receipts import is_as_written, read_receipts
from smartem_lib.wafer.estimate import describe

_runs: dict[int, "Run"] = {}


class Run:
    def __init__(self, workflow: Any, overrides: Mapping[str, Any]) -> None:
        self.asked = Invocation(workflow)
        self._overrides = _with_empty_values(overrides)
        with as_workflow_error():
            self.project = Project.open(Path.cwd(), self._overrides)
            self.plan = Plan(self.project)
        self._scope: Scope | None = None
        self.stale: list[str] = []
        """The results that Snakemake would take for current, though they are not."""

    @classmethod
    def of(cls, workflow: Any, overrides: Mapping[str, Any]) -> "Run":
        """A module is read again for each `use rule`, and all its readings share one run."""
        if id(workflow) not in _runs:
            _runs[id(workflow)] = cls(workflow, overrides)
        return _runs[id(workflow)]

    def may_image(self, what: str) -> bool:
        has_microscope = self.project.config.microscope.driver != "none"
        return has_microscope and what in self.asked.permission.granted

    def require_own(self, *outputs: str) -> None:
        """For a job's outputs outside results/, which Snakemake deletes whoever put them there."""
        there = [path for output in outputs if (path := self.project.root / output).exists()]
        if not (self.asked.is_main_process and there):
            return
        if not is_as_written(there[0], read_receipts(self.project.root).get(there[0])):
            with as_workflow_error():
                raise SmartEMError(
                    f"{there[0]}: is not what this target has last written, and would be "
                    "overwritten. Move it or rename it, and run again."
                )

    def unless_cleaned(self, files: Sequence[str]) -> list[str]:
        freed = tuple(
            path.relative_to(self.project.root).as_posix() for path in cleaned(self.project)
        )
        return [file for file in files if not file.startswith(freed)]

    def begin(self) -> Scope:
        """Check the project, and say what the run covers. Only a real run locks or changes it.

        Snakemake knows its targets only after reading the rules, so their functions call this.
        """
        if self._scope is None:
            with as_workflow_error():
                self._scope = self._begin() if self.asked.is_main_process else self._as_begun()
        return self._scope

    def _as_begun(self) -> Scope:
        """A job's own Snakemake has to cover the same sections, though more may have arrived."""
        return Scope(self.plan, finished=read_record(LAST_RUN)["mosaics"])

    def _begin(self) -> Scope:
        if self.asked.is_executing:
            self._lock.acquire()
            check_writable(self.project)
        for what in filter(self.may_image, ("sections", "fields")):
            check_plugins(self.project)
            self.asked.prefer(f"acquire_{what}", f"collect_{what}")
        self.asked.refuse_impossible_dry_run()
        require_scans_of_results(self.project, self.plan.entries)
        scope = self._survey()
        self._announce(scope)
        if self.asked.is_executing:
            self._upgrade()
        if self.asked.is_executing or self.asked.is_dry_run:
            self.stale = stale_outputs(scope)
            self.asked.force([*self.stale, *self._of_unknown_settings()])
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

    def _upgrade(self) -> None:
        migrate_config(self.project.root)
        has_neurons = (self.project.results / "graph" / "assignment.parquet").exists()
        if has_neurons and not self.project.ledger.read_placements()["current"]:
            from smartem_lib.review.adoption import adopt_results  # Slow to import.

            adopt_results(self.project)

    def _of_unknown_settings(self) -> list[str]:
        if LAST_RUN.exists() or not (unknown := manifests(self.project)):
            return []
        log.warning(
            "The folder .snakemake is new, so nothing tells which settings made the results. "
            "They are made anew. Keep that folder when you move a project."
        )
        for manifest in unknown if self.asked.is_executing else ():
            manifest.unlink()  # The next run must know too, if this one has another target.
        return [path.relative_to(self.project.root).as_posix() for path in unknown]

    def _prepare(self, scope: Scope) -> None:
        remove_switched_off(scope)
        log.info("Networks run on the %s.", "GPU" if self.project.config.compute.gpu else "CPU")
        config = file_digest(config_path(self.project.root))
        settings = {"config": config, "overrides": self._overrides}
        write_record(LAST_RUN, {"mosaics": list(scope.finished), **settings})
        stopped, read_order = pass_stop_signals_to_jobs(), self.project.ledger.read_order
        restart_at_exit_if(lambda: read_order() != scope.found_order and not stopped.exists())
        if self.asked.is_forced:
            forget_unfinished_work()
        self.asked.limit_to_this_machine(self.project.config.compute.gpu)


def _with_empty_values(overrides: Any) -> Any:
    """Snakemake reads every nested value as text, even one that stands for nothing."""
    if isinstance(overrides, dict):
        return {key: _with_empty_values(value) for key, value in overrides.items()}
    return None if overrides in ("", "null") else overrides

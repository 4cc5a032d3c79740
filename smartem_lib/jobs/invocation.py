"""What Snakemake was asked to do, and so whether this run may use the microscope.

Snakemake offers a Snakefile no way to learn its targets. Nothing but this module looks into its
`workflow` object for them.
"""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import packaged
from smartem_lib.core.progress import log_to


class Permission(NamedTuple):
    granted: frozenset[str] = frozenset()
    """What may be imaged: `sections`, `fields`, both or neither."""
    reason: str = ""
    """Why no more is granted."""


@contextmanager
def as_workflow_error() -> Iterator[None]:
    from snakemake.exceptions import WorkflowError

    try:
        yield
    except SmartEMError as error:
        raise WorkflowError(error) from None


def _is_ours(rule: Any) -> bool:
    return Path(str(rule.snakefile)).resolve().is_relative_to(packaged("workflow").resolve())


class Invocation:
    def __init__(self, workflow: Any) -> None:
        log_to(logging.StreamHandler())
        self._workflow = workflow
        self._targets: list[tuple[Any, str | None]] = []
        self._names: dict[str, str] = {}
        workflow.register_resource("microscope", 1)
        if (clone := packaged("workflow").parent).joinpath("pyproject.toml").exists():
            os.environ.setdefault("SMARTEM_SOURCE", str(clone))  # For workflow/envs/smartem.yaml.

    def note_rules(self, rules: Any, images: Mapping[str, str | None]) -> None:
        """`images` says what each target may image. A module's user may have renamed the rules."""
        if str(rules.seam_table.output.seams) != "results/qc/seams.csv":
            with as_workflow_error():
                raise SmartEMError("The smartem module takes no path `prefix`. Use `workdir`.")
        self._targets += [(getattr(rules, name).rule, what) for name, what in images.items()]
        for name in ("acquire_sections", "collect_sections", "acquire_fields", "collect_fields"):
            if self._is_in_use(rule := getattr(rules, name).rule):
                self._names[name] = rule.name

    def _is_in_use(self, rule: Any) -> bool:
        return any(rule is other for other in self._workflow.rules)

    @property
    def is_main_process(self) -> bool:
        return bool(self._workflow.is_main_process)

    @property
    def is_dry_run(self) -> bool:
        return bool(self._workflow.output_settings.dryrun)

    @property
    def is_executing(self) -> bool:
        """Rather than drawing a graph, a report or the like."""
        return bool(self._workflow.executor_plugin) and not self.is_dry_run

    @property
    def is_forced(self) -> bool:
        asked = self._workflow.dag_settings
        return bool(asked.forceall or asked.forcerun or asked.forcetargets)

    @cached_property
    def permission(self) -> Permission:
        """A run may image only if it was positively asked to."""
        workflow, asked = self._workflow, self._workflow.dag_settings
        if not self.is_main_process:
            return Permission()
        ours = {rule.name: what for rule, what in self._targets if self._is_in_use(rule)}
        named = [*asked.targets, *(job.rulename for job in asked.target_jobs or ())]
        if not named:
            if reason := self._swallowed_target(ours):
                return Permission(reason=reason)
            named = [workflow.default_target or ""]
        for word in named:
            if word in ours and not ours[word]:
                return Permission(reason=f"the target `{word}` never images")
        granted = frozenset(what for word in named if (what := ours.get(word)))
        return Permission(granted, f"`{named[0]}` is not one of the targets that image sections")

    def _swallowed_target(self, targets: Mapping[str, str | None]) -> str | None:
        """Options such as --until take every word after them, and Snakemake runs the default."""
        workflow, asked = self._workflow, self._workflow.dag_settings
        if asked.forcerun:
            return "--forcerun took every word after it, and so no target was named"
        harmless = {
            rule.name
            for rule in workflow.rules
            if _is_ours(rule) and targets.get(rule.name, "no target")
        }
        for word in (
            *asked.until,
            *asked.omit_from,
            *(asked.allowed_rules or ()),
            *(workflow.workflow_settings.cache or ()),
            *(workflow.scheduling_settings.prioritytargets if workflow.scheduling_settings else ()),
        ):
            if word not in harmless:
                return f"`{word}` may have been meant as the target"
        return None

    def own_rules(self) -> list[str]:
        """The names of those that a lab has written."""
        return [rule.name for rule in self._workflow.rules if not _is_ours(rule)]

    def prefer(self, first: str, second: str) -> None:
        """As a later `ruleorder` would."""
        if first in self._names and second in self._names:
            self._workflow.ruleorder(self._names[first], self._names[second])

    def force(self, files: Iterable[str]) -> None:
        """As `--forcerun` would, but only for those that the targets need."""
        self._workflow.dag.forcefiles.update(files)

    def refuse_impossible_dry_run(self) -> None:
        """Snakemake takes the folder's name for a wildcard, and then ends in a traceback."""
        if self.is_dry_run and (found := re.search(r"\{\s*(\d\w*|n)\s*[,}]", str(Path.cwd()))):
            raise SmartEMError(
                f"{Path.cwd()}: Snakemake cannot make a dry run in a folder with '{found[0]}' in "
                "its path. Rename the folder, or run without --dry-run."
            )

    def limit_to_this_machine(self, has_gpu: bool) -> None:
        """With more --cores than the machine has, jobs would outgrow its memory or its GPU."""
        import psutil

        limits = {"mem_mb": psutil.virtual_memory().total // 10**6}
        for name, most in (limits | ({"gpu": 1} if has_gpu else {})).items():
            if self._workflow.local_exec and name not in self._workflow.global_resources:
                self._workflow.register_resource(name, most)

"""One invocation of Snakemake: it turns stages and targets into the parts of their rules.

Snakemake tells a workflow its targets only after reading it. So the plan is made when the first
input function asks for it, and every part of a rule that depends on the plan is a function.
"""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import psutil

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.locks import wait_for
from smartem_lib.core.progress import log, log_to
from smartem_lib.pipeline.display import show_briefly
from smartem_lib.pipeline.job import Assignment
from smartem_lib.pipeline.permission import Permission, permission
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.preflight import check_plugins, warn_of_absent_tiles, warn_of_slips
from smartem_lib.pipeline.project import Project
from smartem_lib.pipeline.stage import Stage
from smartem_lib.pipeline.stages import STAGES
from smartem_lib.pipeline.status import estimate_project
from smartem_lib.pipeline.targets import TARGETS, Target
from smartem_lib.pipeline.warm import WarmJobs
from smartem_lib.train.chain import training_chain
from smartem_lib.wafer.estimate import describe

FINISHED_VARIABLE = "SMARTEM_FINISHED_SECTIONS"
"""A cluster job must see the mosaics that its submitter saw, though more have arrived."""

T = TypeVar("T")
Wildcards = Any

_NEVER = "results/work/.this-run-has-no-such-file"
_FIRST_PRIORITY = 200_000


def or_exit(action: Callable[[], T]) -> T:
    try:
        return action()
    except SmartEMError as error:
        log.error("%s", error)
        os._exit(1)  # Snakemake would print a traceback for any exception.


def _refuse_prefix(workflow: Any) -> None:
    if workflow.modifier.modify_path("results") != "results":
        raise SmartEMError("The smartem module takes no path `prefix`. Use `workdir` instead.")


class Session:
    def __init__(self, workflow: Any, overrides: Mapping[str, Any]) -> None:
        log_to(logging.StreamHandler())
        self.project = or_exit(partial(Project.open, Path.cwd(), overrides))
        self._workflow = workflow
        # Snakemake's rules are equal if their names are, so ours are told by identity.
        self._ours: dict[int, tuple[Any, Target | type[Stage]]] = {}
        self._stages: dict[tuple[object, ...], Stage] = {}
        os.environ.setdefault(FINISHED_VARIABLE, "0")
        workflow.register_resource("microscope", 1)
        or_exit(partial(_refuse_prefix, workflow))
        self._warm_jobs = WarmJobs()
        if workflow.is_main_process:
            show_briefly(workflow, self.project.root)

    @classmethod
    def of(cls, workflow: Any, overrides: Mapping[str, Any]) -> "Session":
        """A module is read again for each `use rule`, and all its readings share one session."""
        if not hasattr(workflow, "smartem_session"):
            workflow.smartem_session = cls(workflow, overrides)
        session: Session = workflow.smartem_session
        return session

    def adopt(self, rules: Any) -> None:
        """Call once the rules are defined. A module's user may have renamed them."""
        for target in TARGETS:
            self._adopt(getattr(rules, target.name).rule, target, target.description)
        for stage in STAGES:
            rule = getattr(rules, stage.rule).rule
            # The microscope's job keeps an interpreter of its own, as the vendor's code expects.
            if rule.run_func and not stage.images and id(rule) not in self._ours:
                rule.run_func = self._warm_jobs.wrapping(rule.run_func)
            self._adopt(rule, stage, stage.__doc__)
        default, workflow, check = rules.all.rule, self._workflow, self._workflow.check

        # Snakemake drops the default target of an included file once that has been read.
        # `check` is the first thing that it calls after reading everything.
        def check_with_default() -> None:
            if not workflow.default_target and any(rule is default for rule in workflow.rules):
                workflow.default_target = default.name
            check()

        workflow.check = check_with_default

    def _adopt(self, rule: Any, declared: Target | type[Stage], description: str | None) -> None:
        self._ours[id(rule)], rule.docstring = (rule, declared), description

    @cached_property
    def _permission(self) -> Permission:
        workflow, asked = self._workflow, self._workflow.dag_settings
        if not workflow.is_main_process or self.project.config.microscope.driver == "none":
            return Permission(frozenset())
        others = [
            *asked.until,
            *asked.omit_from,
            *(asked.allowed_rules or ()),
            *(workflow.workflow_settings.cache or ()),
            *(workflow.scheduling_settings.prioritytargets if workflow.scheduling_settings else ()),
        ]
        return permission(
            [*asked.targets, *(job.rulename for job in asked.target_jobs or ())],
            workflow.default_target,
            list(asked.forcerun),
            others,
            {
                rule.name: self._ours[id(rule)][1]
                for rule in workflow.rules
                if id(rule) in self._ours
            },
        )

    @cached_property
    def plan(self) -> Plan:
        return or_exit(self._make_plan)

    def _make_plan(self) -> Plan:
        workflow, project, granted = self._workflow, self.project, self._permission.granted
        if not workflow.is_main_process:
            bits = int(os.environ[FINISHED_VARIABLE], 16)
            return Plan(project, False, [n for n in range(bits.bit_length()) if bits >> n & 1])
        if not workflow.output_settings.dryrun:
            # Snakemake's own lock outlives a killed run, so profiles/default trades it for this.
            self._lock = wait_for(project.root / ".snakemake" / "smartem.lock", "this project")
            self._limit_to_machine()
        elif workflow.execution_settings and not workflow.execution_settings.lock:
            # A dry run looks for that lock all the same, and fails on braces in the folder's name.
            workflow.persistence.lock = nullcontext
        plan = Plan(project, "mosaics" in granted)
        is_rehearsal = (
            workflow.output_settings.dryrun and plan.unimaged and not (plan.finished or granted)
        )
        if is_rehearsal and not plan.absent_tiles:
            log.warning("Nothing is imaged yet. This dry run lists the jobs as if everything were.")
            plan = Plan(project, False, range(len(plan.planned)))
        os.environ[FINISHED_VARIABLE] = f"{sum(1 << number for number in plan.finished):x}"
        if granted:
            check_plugins(project)
            warn_of_slips(project, plan.planned)
        if plan.may_image:
            log.info("%s\n", describe(estimate_project(project, plan.planned)))
        warn_of_absent_tiles(project, plan.absent_tiles)
        if plan.planned and plan.unimaged and not granted:
            log.warning(
                "%d planned section(s) are not imaged yet. This run only analyses what is in "
                "raw/, because %s. To image them, run the target `acquire` first.",
                plan.unimaged,
                self._permission.reason,
            )
        return plan

    def _limit_to_machine(self) -> None:
        """With more --cores than the machine has, jobs would outgrow its memory or GPU."""
        workflow = self._workflow
        limits = {"mem_mb": psutil.virtual_memory().total // 10**6}
        limits |= {"gpu": 1} if self.project.config.compute.gpu else {}
        for name, most in (
            limits.items() if workflow.executor_plugin and workflow.local_exec else ()
        ):
            if name not in workflow.global_resources:
                workflow.register_resource(name, most)

    def _built(self, stage: type[Stage], wildcards: Wildcards) -> Stage:
        key = (stage, *wildcards)
        if key not in self._stages:
            self._stages[key] = or_exit(partial(stage, self.plan, **dict(wildcards.items())))
        return self._stages[key]

    def files(self, target: Target) -> Callable[[Wildcards], list[str]]:
        return lambda wildcards: or_exit(partial(target.files, self.plan))

    def inputs(self, stage: type[Stage]) -> Callable[[Wildcards], list[str]]:
        def inputs(wildcards: Wildcards) -> list[str]:
            # Two rules make each manifest. Snakemake passes over the one whose input is missing.
            granted = self._permission.granted
            if stage.collects in granted or (stage.images and stage.images not in granted):
                return [_NEVER]
            names = dict(wildcards.items())
            return [file.format(**names) for file in self._built(stage, wildcards).inputs]

        return inputs

    def params(self, stage: type[Stage]) -> dict[str, Callable[[Wildcards], object]]:
        """As functions, so that Snakemake looks for no wildcards in users' text."""
        return {
            "triggers": lambda wildcards: self._built(stage, wildcards).triggers(),
            "assignment": lambda wildcards: Assignment(
                self._built(stage, wildcards),
                self.project.config,
                stage.images in self._permission.granted,
            ),
        }

    def threads(self, stage: type[Stage]) -> Callable[[Wildcards], int]:
        return lambda wildcards: or_exit(
            partial(stage.cost.threads, self.plan, wildcards.get("batch"))
        )

    def resources(self, stage: type[Stage]) -> dict[str, object]:
        def request(amount: Callable[[Plan, str | None, int], int]) -> Callable[..., int]:
            """A job that has failed, perhaps for memory or time, asks for more."""
            return lambda wildcards, threads, attempt: (
                attempt * or_exit(partial(amount, self.plan, wildcards.get("batch"), threads))
            )

        memory = {"mem_mb": request(stage.cost.memory_mb)}
        if stage.images:
            return memory | {"microscope": 1}
        gpu = {"gpu": 1} if stage.cost.runs_networks and self.project.config.compute.gpu else {}
        return memory | gpu | {"runtime": request(stage.cost.minutes)}

    def priority(self, stage: type[Stage]) -> Callable[[Wildcards], int] | int:
        """The microscope never waits for a core, and takes the sections in order."""
        if stage.images != "mosaics":
            return 0
        return lambda wildcards: _FIRST_PRIORITY - int(wildcards.batch[1:])

    def wildcard_constraints(self) -> dict[str, str]:
        models = "|".join(training_chain(self.project.config.training))
        return {"batch": r"z\d+", "volume": "[a-z]+", "model": models}

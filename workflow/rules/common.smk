import logging
import os
import sys
from pathlib import Path

from snakemake.cli import get_argument_parser

from smartem_lib import SmartEMError
from smartem_lib.core.locks import wait_for
from smartem_lib.core.progress import log_to
from smartem_lib.pipeline.project import DECIDING_MODELS, Project
from smartem_lib.wafer.estimate import describe, estimate
from smartem_lib.pipeline.plan import WorkPlan

STAGE = "../scripts/stage.py"
FINISHED = "SMARTEM_FINISHED_SECTIONS"
OFFLINE_TARGETS = {"analysis", "sweep", "cave", "catmaid"}
LEARNING_TARGETS = ("calibrat", "train", "models/")


def get_plan():
    project = Project.open(Path.cwd(), config)
    if not workflow.is_main_process:
        # A cluster job must see the sections that its submitter saw, though more have arrived.
        bits = int(os.environ[FINISHED], 16)
        finished = [z for z in range(bits.bit_length()) if bits >> z & 1]
        return WorkPlan(project, False, finished)
    # Snakemake tells a workflow its targets only after reading it.
    targets = get_argument_parser().parse_known_args()[0].targets
    plan = WorkPlan(project, OFFLINE_TARGETS.isdisjoint(targets))
    os.environ[FINISHED] = f"{sum(1 << z for z in plan.finished):x}"
    if targets and all(target.startswith(LEARNING_TARGETS) for target in targets):
        return plan
    plan.require_sections()
    if plan.may_image:
        logger.info(describe(estimate(plan.planned, project.config)) + "\n")
    return plan


def or_exit(action, *arguments):
    try:
        return action(*arguments)
    except SmartEMError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # Snakemake would print a traceback for any exception.


log_to(logging.StreamHandler())
plan = or_exit(get_plan)
settings = plan.project.config
config.clear()
config.update(settings.model_dump(mode="json"))

# Snakemake's own lock outlives a killed run, so profiles/default trades it for this one.
if workflow.is_main_process and not workflow.output_settings.dryrun:
    results_lock = or_exit(wait_for, Path(".snakemake/smartem.lock"), "this project")


onstart:
    if plan.may_image and not OFFLINE_TARGETS.isdisjoint(workflow.dag_settings.targets):
        raise WorkflowError(
            "Give the target on the command line, or set microscope.driver: none."
        )


envvars:
    FINISHED,


wildcard_constraints:
    batch=r"z\d+",
    volume=r"[a-z]+",


def record(stage):
    return f"results/work/.batches/{{batch}}/{stage}.json"


def records(stage, sections):
    return expand(record(stage), batch=plan.batches(sections))


def metadata(volumes):
    return expand("results/volumes/{volume}.ome.zarr/zarr.json", volume=volumes)


def get_sections(wildcards):
    return plan.sections(wildcards.get("batch"))


def get_usable(wildcards):
    return plan.usable(wildcards.get("batch"))


def get_fine(wildcards):
    return plan.fine(wildcards.get("batch"))


def get_reference(wildcards):
    return plan.reference(wildcards.get("batch"))


def with_partners(partners):
    return [name for own, others in partners.items() for name in (own, *others)]


def get_planes(wildcards):
    return plan.planes(wildcards.get("batch"))


def get_context(wildcards):
    return plan.context(wildcards.batch)


def get_context_records(wildcards):
    return records("render", plan.sections_at(plan.context(wildcards.batch)))


def get_threads(wildcards):
    return plan.threads(wildcards.get("batch"))


def get_memory(wildcards, threads):
    return plan.memory_mb(threads, wildcards.get("batch"))


def get_graph_memory(wildcards, threads):
    return plan.memory_mb(threads, bytes_per_px=0.6)


def get_runtime(wildcards, threads):
    return plan.minutes(threads, wildcards.get("batch"))

"""What the benchmarks share."""

import argparse
import json
import logging
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from smartem_lib.config import build_config
from smartem_lib.config.read import merged
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log_to
from smartem_lib.core.workers import Workers, prepare_process
from smartem_lib.metrics.truth import true_mosaics
from smartem_lib.project.new import create_project
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job
from smartem_lib.pipeline.stages.register import (
    AlignStack,
    MakeThumbnails,
    MatchSections,
    StitchTiles,
)
from smartem_lib.readers.images import list_pages
from smartem_lib.register.montage import Montage
from smartem_lib.simulate.truth import Truth

ROOT = Path(__file__).parents[1]


def options(description, **defaults):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    for name, default in defaults.items():
        kind = (
            {"nargs": "+", "type": type(default[0])}
            if isinstance(default, list)
            else {"type": type(default)}
        )
        parser.add_argument(
            f"--{name.replace('_', '-')}", default=default, help=f"default: {default}", **kind
        )
    log_to(logging.StreamHandler())
    prepare_process()
    return parser.parse_args()


def report(figures):
    print(json.dumps(figures))


def make_project(folder, *layers):
    """A project whose settings are these dicts, each laid over the one before."""
    values = {}
    for layer in layers:
        values = merged(values, layer)
    return create_project(folder, build_config(values, "settings"))


def run_workflow(project, *arguments):
    """Returns the seconds that it took."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "smartem_lib", "run", project.root, *map(str, arguments)]
    subprocess.run(command, check=True, stdout=sys.stderr)
    return time.perf_counter() - started


def read_stack(source):
    return np.array([page.read() for page in list_pages(source)])


def run_stages(project, *stages, **wildcards):
    """Run every job of these stages in this process, without Snakemake. Returns the plan."""
    plan, job = Plan(project, may_image=False), Job(project.root, Workers())
    for stage in stages:
        batches = [{"batch": batch} for batch in plan.batches(plan.mosaics())]
        for names in batches if "{batch}" in stage.record else [wildcards]:
            outcome = stage(plan, **names).run(job)
            write_record(project.root / stage.record.format(**names), outcome or {})
    return plan


def register(project):
    """Stitch and align, and return the volume frame."""
    run_stages(project, StitchTiles, MakeThumbnails, MatchSections, AlignStack)
    return Box.of(read_record(project.outputs.record("align"))["shape"])


def montage_of(project, name):
    return Montage.load(project.raw_store, project.outputs, project.raw_store.read_mosaic(name))


def truth_of(project):
    config = project.config
    return Truth.of(
        config.simulator, project.root, config.imaging.pixel_nm, config.wafer.section_nm
    )


def true_places(project, names):
    montages = [montage_of(project, name) for name in names]
    return true_mosaics(truth_of(project), project.mosaics(), project.outputs, montages)

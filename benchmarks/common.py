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
from smartem_lib.core.files import write_record
from smartem_lib.core.progress import log_to
from smartem_lib.pipeline.job import Job
from smartem_lib.pipeline.new_project import create_project
from smartem_lib.pipeline.workers import Workers, prepare_process
from smartem_lib.readers.images import list_pages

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


def make_job(project, names, **params):
    """For calling a stage in this process, without Snakemake."""
    earlier = {name: names[max(index - 3, 0) : index][::-1] for index, name in enumerate(names)}
    return Job(
        project,
        Workers(project.config.compute, 1),
        {"sections": names, "partners": earlier, "root": None, "last_z": 0, **params},
    )


def register(project, names):
    """Stitch and align, and return the job and the volume frame."""
    from smartem_lib.core.geometry import Box
    from smartem_lib.register import align, match, montage, stitch

    job = make_job(project, names)
    for stage in (stitch.stitch_stage, montage.overview_stage, match.match_stage):
        stage(job)
    frame = align.align_stage(job)
    write_record(project.results / "work" / "align.json", frame)
    return job, Box.of(frame["shape"])

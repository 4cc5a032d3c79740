"""What the benchmarks share."""

import argparse
import json
import logging
from pathlib import Path

from smartem_lib.config import build_config
from smartem_lib.config.read import merged
from smartem_lib.job import Job
from smartem_lib.new_project import create_project
from smartem_lib.parallel import Workers, prepare_process
from smartem_lib.progress import log_to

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


def make_job(project, names, **params):
    """For calling a stage in this process, without Snakemake."""
    earlier = {name: names[max(index - 3, 0) : index][::-1] for index, name in enumerate(names)}
    return Job(
        project,
        Workers(project.config.compute, 1),
        {"sections": names, "earlier": earlier, **params},
    )


def register(project, names):
    """Stitch and align, and return the job and the volume frame."""
    from smartem_lib.geometry import Box
    from smartem_lib.register import align, match, montage, stitch

    job = make_job(project, names)
    for stage in (stitch.stitch_stage, montage.overview_stage, match.match_stage):
        stage(job)
    return job, Box.of(align.align_stage(job)["shape"])

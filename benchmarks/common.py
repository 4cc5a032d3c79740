"""What the benchmarks share."""

import argparse
import compileall
import json
import logging
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from smartem_lib.config.read import build_config, merged
from smartem_lib.core.files import read_record
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log_to
from smartem_lib.core.workers import Workers, prepare_process
from smartem_lib.metrics.truth import true_mosaics
from smartem_lib.project.new import create_project
from smartem_lib.project.plan import Plan
from smartem_lib.readers.images import list_pages
from smartem_lib.register.align import align_montages
from smartem_lib.register.findings import as_table, explained
from smartem_lib.register.judge import SectionJudge
from smartem_lib.register.masks import SpoiledMask
from smartem_lib.register.match import Pictures, SectionMatcher
from smartem_lib.register.montage import Montages, write_thumbnails
from smartem_lib.register.order import check_order
from smartem_lib.register.stitch import stitch_mosaics
from smartem_lib.runs.scope import Scope
from smartem_lib.simulate.truth import Truth
from smartem_lib.store.arrays import Folders
from smartem_lib.store.receipts import RECEIPTS
from smartem_lib.store.tables import load_table

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "smartem_lib"]
_REGISTERED = "registered"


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


def edit_config(folder, **groups):
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(merged(yaml.safe_load(path.read_text()), groups)))


def smartem(*words):
    done = subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)


def checked_out(commit, folder):
    folder.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    compileall.compile_dir(folder / "smartem_lib", quiet=1)
    return folder


def smartem_of(code, *arguments):
    """With the code in that folder. Returns the seconds that it took."""
    started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
    command = [*COMMAND, *map(str, arguments)]
    subprocess.run(command, check=True, cwd=code, env=environment, stdout=sys.stderr)
    return time.perf_counter() - started


def run_workflow(project, *arguments):
    """Returns the seconds that it took."""
    started = time.perf_counter()
    command = [*COMMAND, "run", project.root, *map(str, arguments)]
    subprocess.run(command, check=True, stdout=sys.stderr)
    return time.perf_counter() - started


def read_stack(source):
    return np.array([page.read() for page in list_pages(source)])


def truth_of(project):
    config = project.config
    return Truth.of(
        config.simulator, project.root, config.imaging.pixel_nm, config.wafer.section_nm
    )


def montages_of(project):
    work, scope = project.root / _REGISTERED, Scope(Plan(project))
    work = work if work.exists() else project.results / "work"
    return Montages.open(
        scope.select(scope.mosaics()) | {"raw": project.raw},
        list(work.glob("stitched/*")),
        [work / "alignment", *work.glob("regions/*")],
    )


def stitch(project):
    """In this process, without Snakemake. Returns the seams."""
    out = project.root / _REGISTERED / "stitched" / "all"
    return stitch_mosaics(montages_of(project).mosaics, project.config.stitch, out, Workers())


def register(project):
    """Stitch and align in this process. Returns the volume's frame, and the table of matches."""
    stitch(project)
    work, scope, align = project.root / _REGISTERED, Scope(Plan(project)), project.config.align
    montages, folds = montages_of(project), align.fold_masks and project.path(align.fold_masks)
    write_thumbnails(montages, work / "thumbnails", align.pixel_nm, None, Workers())
    aligned = {name: scope.z[name] for name in scope.reference()}
    montages = replace(montages, mosaics=replace(montages.mosaics, z=aligned))
    partners, sides, thumbnails = {}, {}, Folders(work / "thumbnails")
    for batch in scope.batches(scope.reference()):
        partners |= scope.partners(batch)
        sides |= scope.sides(batch)
    series, matches, masks = project.config.series, Folders(work / "matches"), None
    matcher = SectionMatcher(align.mesh_nm, align.min_confidence, Workers(), series)
    matcher.link_all(montages, partners, thumbnails, folds, work / "matches")
    found = as_table([])
    if series.applies("spoiled"):
        painted = project.optional_path(series.sound_masks)
        judge = SectionJudge(
            montages, thumbnails, matches, sides, series, painted, False, Workers()
        )
        found, masks = judge.judge_all(work / "masks")[1], Folders(work / "masks")
    if series.applies("order"):
        pictures = Pictures(montages, thumbnails)
        found = pd.concat(
            [found, check_order(montages.mosaics.z, found, pictures, matches, matcher)[0]]
        )
    frame, quality = align_montages(
        montages,
        matches,
        scope.root,
        folds,
        align,
        project.config.wafer.section_nm,
        scope.depth(),
        work / "poses",
        work / "alignment",
        Workers(),
        series,
        masks,
    )
    return Box.of(frame.shape[1:]), explained(quality, None, found)


def spoiled_in(project, name):
    """After `register`: true where the section is spoiled, over its montage."""
    masks = Folders(project.root / _REGISTERED / "masks")
    return SpoiledMask.load(masks, name, montage_of(project, name).box).cells


def montage_of(project, name):
    return montages_of(project)[name]


def alignment_of(project, name):
    return montages_of(project).to_section(name)


def true_places(project, names):
    montages = montages_of(project)
    chosen = replace(montages.mosaics, z={name: montages.mosaics.z[name] for name in names})
    return true_mosaics(truth_of(project), project.mosaics(), replace(montages, mosaics=chosen))


def table_of(project, name):
    return load_table(project.results / "tables" / f"{name}.parquet")


def graph_table(project, name):
    return load_table(project.results / "graph" / f"{name}.parquet")


def receipts(folder):
    return [read_record(path) for path in (folder / RECEIPTS).glob("*.json")]

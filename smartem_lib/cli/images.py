"""Commands that work on plain images, without a project."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smartem_lib import SmartEMError
from smartem_lib.cli.arguments import PIXEL_NM, Commands, Options, command, given, number
from smartem_lib.core.outputs import new_output, require_new

if TYPE_CHECKING:
    from smartem_lib.project.folder import Project
    from smartem_lib.readers.images import Page


def add_commands(commands: Commands) -> None:
    def image_command(name: str, handler: Any) -> argparse.ArgumentParser:
        parser = command(commands, name, handler, in_project=False)
        parser.add_argument(
            "images", metavar="IMAGES", type=Path, help="a folder or a multi-page file"
        )
        parser.add_argument("--pixel-nm", type=PIXEL_NM, required=True, metavar="N")
        parser.add_argument("--membranes", choices=("auto", "dark", "bright"), default="auto")
        return parser

    parser = image_command("segment", segment)
    parser.add_argument("--out", type=Path, required=True, help="folder for <stem>.tif")
    parser.add_argument(
        "--dwell-maps",
        type=Path,
        metavar="MAPS",
        help="folder of <stem>.tif, in total ns per pixel",
    )
    parser.add_argument("--model", type=Path, help="border model (the starter model)")

    parser = image_command("mask", mask)
    parser.add_argument(
        "--rate", type=number(0, 1), default=0.1, help="largest share to rescan (0.1)"
    )
    parser.add_argument("--out", type=Path, required=True, help="folder for <stem>.png")
    _add_policy_options(parser)

    parser = image_command("evaluate", evaluate)
    parser.add_argument("--labels", type=Path, help="neuron ids, one image for each")
    parser.add_argument(
        "--effective-ns",
        type=number(60, 1000),
        default=155.0,
        metavar="N",
        help="beam time per pixel (155)",
    )
    parser.add_argument(
        "--rounds", type=number(1, 6, int), metavar="N", help="by default the best number"
    )
    parser.add_argument(
        "--noise", choices=("white", "signal", "correlated", "lines"), default="white"
    )
    parser.add_argument("--controls", action="store_true", help="also try random and oracle masks")
    parser.add_argument("--model", type=Path, help="border model for later rounds and the result")
    parser.add_argument("--seed", type=number(0, 2**31, int), default=0)
    parser.add_argument("--cores", type=number(1, 1024, int), metavar="N", help="by default all")
    parser.add_argument("--json", action="store_true")
    _add_policy_options(parser)


def _add_policy_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", metavar="NAME", help="gain, errnet or a plug-in")
    for name in ("decision", "error", "gain", "include", "exclude"):
        parser.add_argument(f"--{name}-model", metavar="FILE", help=f"as imaging.{name}_model")


def _loose_project(options: Options, **imaging: Any) -> "Project":
    """The options as a project's settings, checked in the same way."""
    from smartem_lib.config.model import Config
    from smartem_lib.config.read import build_config
    from smartem_lib.core.workers import prepare_process
    from smartem_lib.nets.model_file import read_card
    from smartem_lib.project.folder import Project

    prepare_process()
    chosen = {
        key: value
        for key, value in vars(options).items()
        if key in type(Config().imaging).model_fields
    }
    model = getattr(options, "model", None)
    values = {"imaging": given(**chosen | imaging), "borders": given(model=model and str(model))}
    project = Project(Path.cwd(), build_config(values, "options"))
    for path, role in project.models().values():
        read_card(path, role)
    return project


def _open_images(options: Options, suffix: str | None = None) -> tuple[list["Page"], bool]:
    """The images, and whether their membranes are bright."""
    from smartem_lib.nets.borders import Polarity
    from smartem_lib.readers.images import list_pages

    pages = list_pages(options.images)
    if len({page.name for page in pages}) < len(pages):
        raise SmartEMError(
            f"{options.images}: two images differ only in their extension. Rename one."
        )
    if suffix:
        require_new(*(options.out / f"{page.name}{suffix}" for page in pages))
    images = (page.read() for page in pages)
    return pages, Polarity.given(options.membranes).survey(images, options.pixel_nm).bright


def segment(options: Options) -> None:
    """Segment images in 2D, whether they are uniform scans or fused ones."""
    from smartem_lib.core.progress import progress
    from smartem_lib.nets.model import load_model
    from smartem_lib.readers.images import list_pages
    from smartem_lib.segment.segmenter import Segmenter
    from smartem_lib.store.pictures import write_image

    segmenter = Segmenter(
        load_model(*_loose_project(options).models()["borders"]), options.pixel_nm
    )
    pages, bright = _open_images(options, ".tif")
    maps = (
        {page.name: page for page in list_pages(options.dwell_maps)} if options.dwell_maps else {}
    )
    for page in pages if maps else ():
        if page.name not in maps or maps[page.name].shape() != page.shape():
            raise SmartEMError(
                f"{options.dwell_maps}: needs {page.name}.tif, of shape {page.shape()}."
            )
    for page in progress(pages, "segment", len(pages)):
        dwell_ns = maps[page.name].read().astype("float32") if maps else None
        if dwell_ns is not None and dwell_ns.min() <= 0:
            raise SmartEMError(
                f"{maps[page.name].path}: has dwells of 0 or less. Give the total ns of each pixel."
            )
        image = page.read().astype("float32") * (-1 if bright else 1)
        with new_output(options.out / f"{page.name}.tif") as partial:
            write_image(partial, segmenter.of_unpadded(image, dwell_ns))


def mask(options: Options) -> None:
    """Show where short scans would be rescanned. Non-zero means rescan."""
    import numpy as np

    from smartem_lib.acquire.policies import build_policy
    from smartem_lib.acquire.policy import Scanned
    from smartem_lib.config.imaging import PAPER_SCHEDULE
    from smartem_lib.core.progress import progress
    from smartem_lib.core.stripes import without_stripes
    from smartem_lib.store.pictures import write_image

    project = _loose_project(options, **PAPER_SCHEDULE | {"rescan_rate": options.rate})
    policy = build_policy(project.config.imaging, project.root)
    pages, bright = _open_images(options, ".png")
    for page in progress(pages, "mask", len(pages)):
        image = without_stripes(page.read()) * (-1 if bright else 1)
        dwell_ns = np.full_like(image, project.config.imaging.scan_dwell_ns)
        request = policy.next_rescan(Scanned(image, dwell_ns, options.pixel_nm))
        chosen = request.mask if request else np.zeros(image.shape, bool)
        with new_output(options.out / f"{page.name}.png") as partial:
            write_image(partial, chosen * np.uint8(255))


def evaluate(options: Options) -> None:
    """Simulate smart and uniform scans of long-dwell images, and compare their segmentations."""
    from smartem_lib.config.acquisition import Overheads
    from smartem_lib.config.imaging import best_schedule
    from smartem_lib.core.workers import available_cores
    from smartem_lib.jobs.workers import DaskWorkers
    from smartem_lib.planning.scenes import SimulatedScene
    from smartem_lib.planning.simulated import (
        describe,
        summarise,
        uniform_trials,
    )
    from smartem_lib.planning.trials import Trial, TrialJudge, run_trials
    from smartem_lib.readers.images import list_paired_pages

    project = _loose_project(options, review_model=str(options.model) if options.model else None)
    pages, bright = _open_images(options)
    labels = dict(list_paired_pages(options.images, options.labels)) if options.labels else {}
    if options.labels:
        from smartem_lib.importing.given import refuse_turned_labels

        refuse_turned_labels(options.images, options.labels, options.pixel_nm)
    scenes = [
        SimulatedScene(page, labels.get(page), options.noise, bright, options.seed)
        for page in pages
    ]
    imaging = project.config.imaging.changed(**best_schedule(options.effective_ns, options.rounds))
    trials = [Trial("smart", imaging)]
    if options.controls:
        trials += [Trial("random", imaging, "random"), Trial("oracle", imaging, "oracle")]
    with DaskWorkers(project.config.compute, options.cores or available_cores()) as workers:
        outcomes = run_trials(
            TrialJudge(project.models()["borders"].path, project.config.watershed),
            scenes,
            trials + uniform_trials(imaging, options.effective_ns),
            workers,
        )
    figures = {
        "simulated_noise": options.noise,
        **summarise(outcomes, trials, Overheads()),
    }
    print(json.dumps(figures, indent=1) if options.json else describe(figures))

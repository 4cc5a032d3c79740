"""Schedules tried on the public tissues, with the rescans' offset and edge artefact on."""

import tempfile
from pathlib import Path

import numpy as np

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.analysis import Compute, Watershed
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.scenes import SimulatedScene
from smartem_lib.planning.simulated import summarise, uniform_trials
from smartem_lib.planning.trials import TrialJudge, run_trials
from smartem_lib.readers.images import list_paired_pages
from smartem_lib.store.pictures import write_image

CONVENTIONAL_DOSE_NS = 1000 * (6 / 4) ** 2
"""The dwell that gives a 6 nm pixel the dose of the conventional scan."""


def outcomes_of(tissue, trials, cores, noise="white", borders=None, also_ns=()):
    """Of these trials and of the uniform scans."""
    judge = TrialJudge(borders or starter_path("borders"), Watershed())
    with tempfile.TemporaryDirectory() as scratch, DaskWorkers(Compute(), cores) as workers:
        folder = Path(scratch)
        for z, (image, labels) in enumerate(zip(tissue.images, tissue.labels, strict=True)):
            write_image(folder / "images" / f"{z:03d}.tif", image)
            write_image(folder / "labels" / f"{z:03d}.tif", labels.astype(np.uint32))
        pairs = list_paired_pages(folder / "images", folder / "labels")
        scenes = [SimulatedScene(image, labels, noise) for image, labels in pairs]
        return run_trials(
            judge, scenes, trials + uniform_trials(trials[0].imaging, *also_ns), workers
        )


def summary_of(tissue, trials, cores, noise="white"):
    return summarise(outcomes_of(tissue, trials, cores, noise), trials, Overheads())

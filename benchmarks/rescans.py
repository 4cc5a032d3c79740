"""Smart against uniform scans of real sections, with simulated noise.

Parts: `main` (schedules, controls and the curve), `noise` (the other noise models), `levers`
(one change at a time, on the validation sections) and `fly` (other tissue, before and after
fine-tuning).
"""

import tempfile
from pathlib import Path

import cc3d
import numpy as np

from benchmarks.common import options, report
from smartem_lib.cli.main import main as smartem
from smartem_lib.config import build_config
from smartem_lib.evaluate.scenes import SimulatedScene
from smartem_lib.evaluate.simulated import best_schedule, summarise, uniform_trials
from smartem_lib.evaluate.trials import Judge, Trial, run_trials
from smartem_lib.nets.model_file import starter_path
from smartem_lib.pipeline.project import Project
from smartem_lib.pipeline.workers import DaskWorkers
from smartem_lib.readers.images import list_paired_pages
from smartem_lib.store.pictures import write_image

EFFECTIVE_NS = 155
FLY_PIXEL_NM = 4.6
FLY_TRAINING_SECTIONS = 10
FINE_TUNING_STEPS = 300


def measure(folder, trials_of, cores, noise="white", seed=0, pixel_nm=6, models=None):
    values = {"imaging": {"pixel_nm": pixel_nm}}
    if models:
        values["imaging"]["decision_model"] = str(models / "decision.safetensors")
        values["imaging"]["review_model"] = str(models / "borders.safetensors")
        values["borders"] = {"model": str(models / "borders.safetensors")}
    project = Project(Path.cwd(), build_config(values, "benchmark"))
    pairs = list_paired_pages(folder / "images", folder / "labels")
    scenes = [SimulatedScene(image, labels, noise, seed=seed) for image, labels in pairs]
    trials = trials_of(project.config.imaging)
    with DaskWorkers(project.config.compute, cores) as workers:
        outcomes = run_trials(
            Judge(project.models()["borders"].path, project.config.watershed),
            scenes,
            trials + uniform_trials(trials[0].imaging),
            workers,
        )
    return summarise(outcomes, trials, project.config.microscope.overheads)


def best_only(imaging):
    return [Trial("smart", best_schedule(imaging, EFFECTIVE_NS))]


def main_trials(imaging):
    best = best_schedule(imaging, EFFECTIVE_NS)
    return [
        Trial("smart", best),
        Trial("shared budget", best.changed(share_budget=True)),
        Trial("edges excised", best.changed(edge_artefact_below_ns=500)),
        Trial("one round", best_schedule(imaging, EFFECTIVE_NS, rounds=1)),
        Trial("default settings", imaging),
        Trial("paper's policy", imaging.changed(policy="errnet", fusion="substitute")),
        Trial("random", best, "random"),
        Trial("oracle", best, "oracle"),
        *(Trial(f"smart at {ns} ns", best_schedule(imaging, ns)) for ns in (99, 207, 300)),
    ]


def lever_trials(imaging):
    best, one = best_schedule(imaging, EFFECTIVE_NS), best_schedule(imaging, EFFECTIVE_NS, rounds=1)
    return [
        Trial("smart", best),
        Trial("equal rounds", best.changed(round_growth=1)),
        Trial(
            "fast network throughout",
            best.changed(review_model=str(starter_path("decision"))),
        ),
        Trial("one round", one),
        Trial("one round, substitution", one.changed(fusion="substitute")),
        Trial("ERRNET ranks", best.changed(policy="errnet")),
        Trial("shared budget", best.changed(share_budget=True)),
        Trial("deciding ahead", best.changed(decide_ahead=True)),
    ]


def fly(data, cores):
    """Profiles are the connected regions between the published membranes."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for z, (image, membranes) in enumerate(
            list_paired_pages(data / "images", data / "membranes")
        ):
            part = folder / ("train" if z < FLY_TRAINING_SECTIONS else "test")
            profiles = cc3d.connected_components(membranes.read() == 0, connectivity=4)
            write_image(part / "images" / f"{z}.tif", image.read())
            write_image(part / "labels" / f"{z}.tif", profiles.astype(np.uint32))
        for kind in ("borders", "decision"):
            arguments = [folder / "train" / "images", "--labels", folder / "train" / "labels"]
            arguments += ["--pixel-nm", FLY_PIXEL_NM, "--steps", FINE_TUNING_STEPS]
            smartem(["train", kind, *map(str, arguments), "--out", f"{folder / kind}.safetensors"])
        return {
            name: measure(folder / "test", best_only, cores, pixel_nm=FLY_PIXEL_NM, models=models)
            for name, models in (("untrained", None), ("fine_tuned", folder))
        }


if __name__ == "__main__":
    chosen = options(__doc__, parts=["main", "noise", "levers", "fly"], cores=2)
    mouse, cores, figures = chosen.data / "mouse-cortex", chosen.cores, {}
    if "main" in chosen.parts:
        figures |= measure(mouse / "test", main_trials, cores)
    if "noise" in chosen.parts:
        figures["noise"] = {
            kind: measure(mouse / "test", best_only, cores, kind)
            for kind in ("signal", "correlated")
        }
    if "levers" in chosen.parts:
        figures["levers"] = measure(mouse / "validate", lever_trials, cores)
    if "fly" in chosen.parts:
        figures["fly"] = fly(chosen.data / "fly-vnc", cores)
    report(figures)

"""The whole workflow on the mouse cortex test sections, with three ways to spend beam time."""

import json
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import make_project, options, report, run_workflow
from smartem_lib.config.imaging import Imaging
from smartem_lib.pipeline.new_project import specimen_values

SCHEDULES = {
    "default": Imaging.recommended().schedule,
    "paper": {},
    "uniform_1000ns": {"scan_dwell_ns": 1000, "rescan_rate": 0},
}
FIGURES = ("effective_dwell_ns", "vi_split_bits", "vi_merge_bits", "adapted_rand_error")


def scores(project):
    summary = json.loads((project.results / "summary.json").read_text())
    vi_bits = summary["vi_split_bits"] + summary["vi_merge_bits"]
    return {"vi_bits": vi_bits} | {name: summary[name] for name in FIGURES}


def measure(folder, test, schedule, cores):
    settings = {"imaging": {"pixel_nm": 6, **SCHEDULES[schedule]}}
    project = make_project(
        folder, specimen_values(test / "images", test / "labels", None), settings
    )
    if schedule != "default":
        run_workflow(
            project,
            "--cores",
            cores,
            "acquire",
            "results/summary.json",
            "--config",
            "synapses={enabled: false}",
        )
        return scores(project)
    figures = {"seconds": run_workflow(project, "--cores", cores), **scores(project)}
    figures["agglomerate_seconds"] = json.loads(
        (project.results / "work" / "agglomerate.json").read_text()
    )["seconds"]
    run_workflow(project, "sweep", "--cores", cores)
    sweep = pd.read_csv(project.results / "qc" / "sweep.csv")
    figures["sweep"] = sweep[["threshold", *FIGURES[1:]]].round(3).to_numpy().tolist()
    run_workflow(
        project, "results/summary.json", "--cores", cores, "--config", "agglomerate={method: axes}"
    )
    return figures | {"axes": scores(project)}


if __name__ == "__main__":
    chosen = options(__doc__, schedules=list(SCHEDULES), cores=2, keep_in="")
    with tempfile.TemporaryDirectory() as scratch:
        folder, test = Path(chosen.keep_in or scratch), chosen.data / "mouse-cortex" / "test"
        report(
            {name: measure(folder / name, test, name, chosen.cores) for name in chosen.schedules}
        )

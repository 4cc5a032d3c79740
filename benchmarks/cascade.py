"""Region cascades for synapses and mitochondria: trained on `train`, and run on `stack`.

Our counts and threshold are those that the search picks on held-out training slices. The paper's
sequences get the same classifiers, and throw earlier scans away as the paper does. The stack
holds few synapses, so `fly-vnc` is tried too: sections 0-9 train, and 10-19 are scanned.
"""

import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import cc3d
import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure

from benchmarks.common import options, read_stack, report
from smartem_lib.acquire.cascade import NetworkClassifier
from smartem_lib.cli.main import main
from smartem_lib.config.analysis import Compute
from smartem_lib.config.imaging import classifier_name
from smartem_lib.config.read import build_config
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.nets.model import load_model
from smartem_lib.planning.cascade import THRESHOLDS, scan_slices, simulate, with_cascade
from smartem_lib.planning.speedup import resampled_runs
from smartem_lib.simulate.noise import BENCHMARK_NOISE, Noise
from smartem_lib.store.pictures import write_image

PAPERS_COUNTS = [(12, 44), (6, 12, 44), (1, 6, 12, 44), (1, 4, 6, 44)]
STRUCTURES = {"synapse": "synapses", "fly_synapse": "fly", "mitochondria": "mitochondria"}
NOISE = Noise("white", BENCHMARK_NOISE, slope=0.5)
DWELL_NS = 25


def fly_halves(data, folder):
    """Laid out like the hippocampus."""
    for kind, name in (("images", "images"), ("synapses", "fly")):
        for z, plane in enumerate(read_stack(data / "fly-vnc" / kind)):
            write_image(folder / ("train" if z < 10 else "stack") / name / f"{z:02d}.png", plane)
    return folder


def intervals(slices, scanned):
    """By resampling runs of slices for the time, and whole objects for the true-positive rate."""
    times = np.array([own.relative_time for own in scanned])
    objects, count = cc3d.connected_components(
        np.array([mask for _, mask in slices]), return_N=True
    )
    at_full_count = np.array([own.at_full_count for own in scanned])
    sizes, found = (
        np.bincount(ids, minlength=count + 1)[1:]
        for ids in (objects.ravel(), objects[at_full_count])
    )
    draws = np.random.default_rng(0).integers(count, size=(2000, count))
    ends = [2.5, 97.5]
    return {
        "speedup_interval": np.percentile(
            1 / times[resampled_runs(len(times))].mean(axis=1), ends
        ).tolist(),
        "true_positive_rate_interval": np.percentile(
            found[draws].sum(1) / sizes[draws].sum(1), ends
        ).tolist(),
        "objects": count,
        "objects_mostly_found": int((found > sizes / 2).sum()),
    }


def curves(chosen, scratch, structure):
    data, folder, pixel_nm = chosen.data / "hippocampus-fibsem", scratch / structure, 5
    if structure == "fly":
        data, pixel_nm = fly_halves(chosen.data, scratch / "fly-vnc"), 4.6
    if not (folder / "cascade.yaml").exists():
        arguments = [data / "train" / "images", "--labels", data / "train" / structure]
        arguments += ["--pixel-nm", pixel_nm, "--out", folder, "--steps", chosen.steps]
        with redirect_stdout(sys.stderr):
            if main(["train-cascade", *map(str, arguments)]):
                raise RuntimeError("the training failed")
    ours = build_config(yaml.safe_load((folder / "cascade.yaml").read_text()), "cascade").imaging
    masks = read_stack(data / "stack" / structure) > 0
    slices = list(zip(read_stack(data / "stack" / "images"), masks, strict=True))
    papers = ours.model_copy(update={"fusion": "substitute"})
    cascades = {
        f"paper's {counts}": with_cascade(papers, counts=counts)
        for counts in PAPERS_COUNTS
        if chosen.against_paper
    }
    rows = []
    for name, imaging in (cascades | {f"ours {ours.cascade.counts}": ours}).items():
        classifiers = {
            count: NetworkClassifier(load_model(folder / classifier_name(count), "structure"))
            for count in imaging.cascade.counts
        }
        for threshold in THRESHOLDS:
            outcome = simulate(
                slices, classifiers, with_cascade(imaging, threshold=threshold), NOISE
            )
            is_chosen = imaging is ours and threshold == ours.cascade.threshold
            rows.append({"cascade": name, "threshold": threshold, "chosen": is_chosen, **outcome})
    return pd.DataFrame(rows), intervals(
        slices, list(scan_slices(slices, classifiers, ours, NOISE))
    )


def plot(tables):
    figure = Figure((15, 4.2), layout="constrained")
    for axes, (structure, table) in zip(
        figure.subplots(1, len(tables), squeeze=False)[0], tables.items(), strict=True
    ):
        for name, curve in table.groupby("cascade", sort=False):
            axes.plot(curve.relative_time, curve.true_positive_rate, ".-", label=name)
        chosen = table[table.chosen]
        axes.plot(chosen.relative_time, chosen.true_positive_rate, "k*", label="chosen beforehand")
        axes.axhline(0.95, color="0.6", linewidth=0.8)
        axes.set(title=structure, xlabel="relative time", ylabel="true-positive rate", xlim=0)
        axes.legend(fontsize=8)
    return figure


if __name__ == "__main__":
    chosen = options(
        __doc__,
        steps=3000,
        cores=2,
        plot=Path("cascade.png"),
        keep_in="",
        against_paper=1,
        structures=list(STRUCTURES),
    )
    with tempfile.TemporaryDirectory() as scratch, DaskWorkers(Compute(), chosen.cores) as workers:
        task = partial(curves, chosen, Path(chosen.keep_in or scratch))
        folders = [STRUCTURES[name] for name in chosen.structures]
        found = dict(zip(chosen.structures, workers.map(task, folders, "structures"), strict=True))
    tables = {name: table for name, (table, _) in found.items()}
    plot(tables).savefig(chosen.plot, dpi=110)
    clean = read_stack(chosen.data / "hippocampus-fibsem" / "stack" / "images").astype(np.float32)
    deviation = NOISE.level / np.sqrt(DWELL_NS)
    figures = {
        "noise": {
            "m": deviation * NOISE.slope / 128,
            "b": deviation * (1 - NOISE.slope),
            "single_scan_rms": float(deviation * np.sqrt(np.mean(NOISE.factor(clean) ** 2))),
        }
    }
    for name, table in tables.items():
        ours = table[table.chosen].iloc[0]
        figures[f"{name}_speedup"] = 1 / ours.relative_time
        figures[f"{name}_true_positive_rate"] = ours.true_positive_rate
        figures |= {f"{name}_{key}": value for key, value in found[name][1].items()}
    report(
        figures | {"curves": {name: t.round(4).to_dict("records") for name, t in tables.items()}}
    )

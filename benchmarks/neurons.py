"""The whole workflow on the mouse cortex test sections, with three ways to spend beam time."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.common import (
    graph_table,
    make_project,
    options,
    receipts,
    report,
    run_workflow,
    table_of,
)
from smartem_lib.config.imaging import Imaging
from smartem_lib.metrics.neurons import score_neurons
from smartem_lib.project.new import specimen_values
from smartem_lib.project.proofreading import live_edits
from smartem_lib.readers.edits import COLUMNS

SCHEDULES = {
    "default": Imaging.recommended().schedule,
    "uniform_155ns": {"scan_dwell_ns": 155, "rescan_rate": 0},
    "uniform_1000ns": {"scan_dwell_ns": 1000, "rescan_rate": 0},
}
DECISIONS = 50
FIGURES = ("effective_dwell_ns", "vi_split_bits", "vi_merge_bits", "adapted_rand_error")


def scores(project):
    summary = json.loads((project.results / "summary.json").read_text())
    vi_bits = summary["vi_split_bits"] + summary["vi_merge_bits"]
    return {"vi_bits": vi_bits} | {name: summary[name] for name in FIGURES}


def proofread(project, order):
    """The VI after each decision on the queue's proposals, with the labels as the proofreader."""
    edits = live_edits(project)
    truth, queue = graph_table(project, "truth"), table_of(project, "queue")
    truth = truth.groupby(["id", "label"], as_index=False).pixels.sum()
    ids = truth.id.unique()

    def commonest(keys):
        sums = truth.assign(key=keys).groupby(["key", "label"], as_index=False).pixels.sum()
        return sums.sort_values("pixels").groupby("key").label.last()

    def vi_bits():
        figures = score_neurons(truth, ids, edits.neurons_of(ids))
        return figures["vi_split_bits"] + figures["vi_merge_bits"]

    curve, label_of = [vi_bits()], commonest(truth.id)
    for row in queue.iloc[order(len(queue))].itertuples():
        neurons = edits.neurons_of(np.array([row.a, row.b], np.uint64))
        if len(curve) > DECISIONS or (neurons[0] == neurons[1]) == (row.action == "merge"):
            continue
        if row.action == "merge":
            labels = commonest(edits.neurons_of(truth.id.to_numpy())).reindex(neurons)
        else:
            labels = label_of.reindex([row.a, row.b])
        if labels.notna().all() and (labels.iloc[0] == labels.iloc[1]) == (row.action == "merge"):
            edits.ask(row.action, edits.voxels_of(row))
        curve.append(vi_bits())
    (project.root / "edits.csv").write_text(",".join(COLUMNS))
    return curve


def queue_figures(project, plot):
    """Random orders are of the same proposals, which are far likelier errors than any contact."""
    ours = proofread(project, np.arange)
    shuffled = np.mean(
        [proofread(project, np.random.default_rng(seed).permutation) for seed in range(5)], axis=0
    )
    figure = Figure((6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="decisions", ylabel="3D VI (bits)")
    axes.plot(ours, label="the queue")
    axes.plot(shuffled, label="a random order")
    axes.legend()
    figure.savefig(plot)
    gains = ours[0] - ours[-1], shuffled[0] - shuffled[-1]
    return {"queue_gain_bits": gains[0], "random_gain_bits": gains[1]}


def measure(folder, test, schedule, chosen, seed):
    cores = chosen.cores
    settings = {"imaging": {"pixel_nm": 6, **SCHEDULES[schedule]}, "simulator": {"seed": seed}}
    project = make_project(
        folder,
        specimen_values(test / "images", test / "labels", None),
        settings,
    )
    if schedule != "default" or seed != chosen.seeds[0]:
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
    figures["agglomerate_seconds"] = sum(
        receipt["seconds"]
        for receipt in receipts(project.root)
        if receipt["rule"] in ("chunk_graph", "cluster_graph", "agglomerate", "neuron_table")
    )
    found = table_of(project, "synapses")
    volume_um3 = table_of(project, "neurons").volume_um3.sum()
    figures |= {"synapses_per_um3": len(found) / volume_um3} | queue_figures(project, chosen.plot)
    run_workflow(project, "sweep", "--cores", cores)
    sweep = pd.read_csv(project.results / "qc" / "sweep.csv")
    figures["sweep"] = sweep[["threshold", *FIGURES[1:]]].round(3).to_numpy().tolist()
    run_workflow(
        project, "results/summary.json", "--cores", cores, "--config", "agglomerate={method: axes}"
    )
    return figures | {"axes": scores(project)}


if __name__ == "__main__":
    chosen = options(
        __doc__,
        schedules=list(SCHEDULES),
        seeds=[0],
        part="test",
        cores=2,
        plot=Path("queue.png"),
        keep_in="",
    )
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder, test = Path(chosen.keep_in or scratch), chosen.data / "mouse-cortex" / chosen.part
        for name in chosen.schedules:
            runs = [
                measure(folder / f"{name}_{seed}", test, name, chosen, seed)
                for seed in chosen.seeds
            ]
            figures[name] = runs[0] | {"vi_bits_by_seed": [run["vi_bits"] for run in runs]}
    report(figures)

"""How much of the connectome is right, with the shipped defaults, on the files that a user gets.

`aligned` imports the cortex's sections 0-111, and scores the synapses that people have marked.
`workflow` images the test sections as 3 x 3 tiles. `isotropic` imports 100 planes of the medulla.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.common import (
    edit_config,
    graph_table,
    options,
    read_stack,
    receipts,
    report,
    run_workflow,
    smartem,
    table_of,
    true_places,
    truth_of,
)
from benchmarks.cortex_labels import SECTION_NM, SOURCE_NM, marked_synapses
from benchmarks.scoring import overlaps_of, segmentation_scores, wiring_scores
from benchmarks.tissues import SCORED_MEDULLA, cortex, medulla_planes
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.resample import nearest, pixel_map
from smartem_lib.metrics.neurons import score_neurons
from smartem_lib.project.folder import Project
from smartem_lib.readers.edits import COLUMNS
from smartem_lib.review.proofreading import live_edits
from smartem_lib.store.volume import Volume

DECISIONS = 50
SCORED_FILES = "results/tables/neurons.csv", "results/volumes/neurons.ome.zarr/zarr.json"
PAPER_DWELL_NS = 99
CORTEX_VOXEL_NM, MEDULLA_VOXEL_NM = (SECTION_NM, SOURCE_NM), (10, 10)


def analysed_stack(folder, images, voxel_nm, cores):
    if not folder.exists():
        tifffile.imwrite(stack := folder.with_suffix(".tif"), images)
        sizes = "--section-nm", voxel_nm[0], "--pixel-nm", voxel_nm[1]
        smartem("import", stack, folder, "--aligned", *sizes)
    run_workflow(project := Project.open(folder), *SCORED_FILES, "--cores", cores)
    return project, np.asarray(Volume(project.volume_path("neurons")))


def aligned(scratch, chosen):
    mouse = cortex(chosen.data, "train", "validate", "test")
    first_test_z = len(mouse.labels) - len(read_stack(chosen.data / "mouse-cortex/test/labels"))
    project, neurons = analysed_stack(
        scratch / "aligned", mouse.images, CORTEX_VOXEL_NM, chosen.cores
    )
    marks = marked_synapses(chosen.data, range(len(neurons)))
    tables = table_of(project, "synapses"), table_of(project, "neurons")
    overlaps = overlaps_of(mouse.labels, neurons)
    whole, test = (
        wiring_scores(chosen.data, marks, *tables, overlaps, z) for z in (0, first_test_z)
    )
    return {
        "wired_share": whole["wired_share"],
        "wired_share_test": test["wired_share"],
        "synapse_f1": test["synapse_f1"],
        "kind_accuracy": whole["kind_accuracy"],
        "aligned": whole | segmentation_scores(mouse.labels, neurons, CORTEX_VOXEL_NM),
        "aligned_test": test,
    }


def isotropic(scratch, chosen):
    images, labels = medulla_planes(chosen.data, SCORED_MEDULLA)
    _, neurons = analysed_stack(scratch / "isotropic", images, MEDULLA_VOXEL_NM, chosen.cores)
    scores = segmentation_scores(labels, neurons, MEDULLA_VOXEL_NM)
    return {"vi_bits_isotropic": scores["vi_bits"], "isotropic": scores}


def imaged(folder, chosen, is_whole=False, **settings):
    """By the two commands that a user types. Unless it `is_whole`, only what is scored is made."""
    if not folder.exists():
        source = chosen.data / "mouse-cortex" / chosen.part
        sizes = "--pixel-nm", SOURCE_NM, "--section-nm", SECTION_NM
        smartem(
            "init", folder, "--specimen", source / "images", "--labels", source / "labels", *sizes
        )
    edit_config(folder, **settings)
    snakemake = Path(sys.executable).with_name("snakemake")
    targets = [] if is_whole else ["acquire", "rank_errors", "compare_with_truth", *SCORED_FILES]
    subprocess.run(
        [snakemake, *targets, "--cores", "16"], cwd=folder, check=True, stdout=sys.stderr
    )
    return Project.open(folder)


def imaged_scores(project):
    """Over every imaged voxel, against the label that the simulator had there."""
    fused, specimen, labels = Volume(project.volume_path("fused")), truth_of(project).specimen, []
    for z, section in enumerate(true_places(project, [f"s{z:04d}" for z in range(fused.depth)])):
        positions, source = pixel_map(section, fused.box())
        labels.append(nearest(specimen.labels(z, source), positions) * (fused.read(z) > 0))
    neurons = np.asarray(Volume(project.volume_path("neurons")))
    return segmentation_scores(np.array(labels, np.uint32), neurons, fused.voxel_nm)


def mean_scores(projects):
    runs = list(map(imaged_scores, projects))
    means = {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
    return means | {"vi_bits_by_seed": [run["vi_bits"] for run in runs]}


def workflow(scratch, chosen):
    projects = [
        imaged(
            scratch / f"default_{seed}", chosen, seed == chosen.seeds[0], simulator={"seed": seed}
        )
        for seed in chosen.seeds
    ]
    scores, jobs = mean_scores(projects), receipts(projects[0].root)
    seconds = {
        rule: sum(job["core_seconds"] for job in jobs if job["rule"] == rule)
        for rule in sorted({job["rule"] for job in jobs})
    }
    gains = [proofread(project) for project in projects]
    return {
        "vi_bits": scores["vi_bits"],
        "queue_gain_bits": float(np.mean(gains)),
        "workflow": scores | {"queue_gain_bits_by_seed": gains, "core_seconds": seconds},
    }


def paper_dwell(scratch, chosen):
    imaging = Imaging.recommended(PAPER_DWELL_NS, SOURCE_NM).schedule
    scores = mean_scores(
        imaged(scratch / f"paper_{seed}", chosen, simulator={"seed": seed}, imaging=imaging)
        for seed in chosen.seeds
    )
    return {"vi_bits_99ns": scores["vi_bits"], "paper_dwell": scores}


def axes(scratch, chosen):
    settings = {"simulator": {"seed": chosen.seeds[0]}, "agglomerate": {"method": "axes"}}
    return {"axes": imaged_scores(imaged(scratch / "axes", chosen, **settings))}


def proofread(project):
    """The VI that the first answers to the queue remove, with the labels as the proofreader."""
    (edits := live_edits(project)).ask("state")
    truth, queue = graph_table(project, "truth"), table_of(project, "queue")
    truth = truth.groupby(["id", "label"], as_index=False).pixels.sum()
    ids = truth.id.unique()

    def commonest(keys):
        sums = truth.assign(key=keys).groupby(["key", "label"], as_index=False).pixels.sum()
        return sums.sort_values("pixels").groupby("key").label.last()

    def vi_bits():
        figures = score_neurons(truth, ids, edits.scene.live.of(ids))
        return figures["vi_split_bits"] + figures["vi_merge_bits"]

    curve, label_of = [vi_bits()], commonest(truth.id)
    for row in queue.itertuples():
        neurons = edits.scene.live.of(np.array([row.a, row.b], np.uint64))
        if len(curve) > DECISIONS or (neurons[0] == neurons[1]) == (row.action == "merge"):
            continue
        if row.action == "merge":
            labels = commonest(edits.scene.live.of(truth.id.to_numpy())).reindex(neurons)
        else:
            labels = label_of.reindex([row.a, row.b])
        if labels.notna().all() and (labels.iloc[0] == labels.iloc[1]) == (row.action == "merge"):
            edits.ask(row.action, edits.scene.between(row))
        curve.append(vi_bits())
    (project.root / "edits.csv").write_text(",".join(COLUMNS))
    return curve[0] - curve[-1]


if __name__ == "__main__":
    parts = {own.__name__: own for own in (aligned, workflow, paper_dwell, isotropic, axes)}
    chosen = options(__doc__, parts=list(parts), seeds=[0, 1, 2], part="test", cores=2, keep_in="")
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        (scratch := Path(chosen.keep_in or temporary)).mkdir(exist_ok=True)
        for name in chosen.parts:
            figures |= parts[name](scratch, chosen)
    report(figures)

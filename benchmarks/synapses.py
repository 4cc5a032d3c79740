"""Synapse detection on fly-vnc and the hippocampus, and directed connections on a new phantom.

Each quadrant of the fly stack is predicted by a network that was fine-tuned on the other three.
The networks are thrown away, because that data's licence keeps them from being shipped.
"""

import tempfile
from functools import partial
from pathlib import Path

import cc3d
import numpy as np
import pandas as pd

from benchmarks.common import (
    graph_table,
    make_project,
    options,
    read_stack,
    report,
    run_workflow,
    table_of,
    true_places,
    truth_of,
)
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.tile import Carry, rescan_tile
from smartem_lib.config.analysis import Compute
from smartem_lib.config.read import build_config
from smartem_lib.connectome.synapses import SynapseFinder
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import nearest, pixel_map
from smartem_lib.core.workers import Workers
from smartem_lib.jobs.workers import DaskWorkers
from smartem_lib.metrics.matching import match_centroids, match_sets
from smartem_lib.nets.borders import Polarity
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.planning.scenes import SimulatedScene
from smartem_lib.project.folder import Project
from smartem_lib.readers.images import list_pages
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.scans import TileScans
from smartem_lib.store.volume import Volume
from smartem_lib.train.run import Run, train
from smartem_lib.train.stack_recipes import synapse_recipe
from smartem_lib.train.stacks import Stack

FLY_VOXEL_NM = (47.5, 4.6)
HIPPOCAMPUS_VOXEL_NM = (5, 5)
MATCH_NM = 200
PHANTOM = {
    "wafer": {"sections": 48, "grid": "3x3", "overlap": 0.15},
    "imaging": {"tile_width_px": 512, "tile_height_px": 442, "pixel_nm": 6},
    "simulator": {"seed": 78},
    "homogenize": {"enabled": False},
}


def fused_scans(folder, project):
    """Each section as the default smart acquisition would record it."""
    policy, imaging = build_policy(project.config.imaging, project.root), project.config.imaging
    for page in list_pages(folder):
        scanner = SimulatedScene(page, None).load().scanner("smart")
        scans = TileScans(scanner.scan(imaging.scan_dwell_ns), imaging.scan_dwell_ns)
        rescan_tile(scanner, policy, scans, imaging, Carry(Polarity.given("dark")))
        yield np.maximum(standardised(scans.fuse().image), 1)


def as_volume(path, stack, voxel_nm):
    volume = Volume.create(path, stack.shape, "uint8", voxel_nm, 512)
    for z, plane in enumerate(stack):
        for box in volume.blocks():
            volume.write(z, box, plane[box.slices])
    return volume


def train_without(folder, scratch, steps, quadrant):
    whole = Stack.of(read_stack(folder / "images"), read_stack(folder / "synapses") > 0)
    side, start = quadrant.bottom - quadrant.top, starter_path("synapses")
    other_half = Box.of((side, 2 * side), side - quadrant.top)
    beside = Box.of(quadrant.shape, quadrant.top, side - quadrant.left)
    pixel_nm = read_card(start).pixel_nm
    stacks = [
        Stack([whole.layers[0][:, *box.slices]], whole.labels[:, *box.slices]).scaled(
            FLY_VOXEL_NM[1] / pixel_nm
        )
        for box in (other_half, beside)
    ]
    out = scratch / f"without_{quadrant.top}_{quadrant.left}.safetensors"
    if not out.exists():
        train(synapse_recipe("synapses", stacks), Run(out, steps, pixel_nm, "fly", "", start))
    return out


def scorer(folder, scratch, voxel_nm):
    """Returns the blocks of the stack, and a function that scores a model for each block."""
    settings = {"imaging": {"pixel_nm": voxel_nm[1]}}
    project = Project(scratch, build_config(settings, "settings"))
    scans = np.array(list(fused_scans(folder / "images", project)))
    fused, planes = as_volume(scratch / "fused", scans, voxel_nm), range(len(scans))
    masks = cc3d.connected_components(read_stack(folder / "synapses") > 0, connectivity=26)
    true, step_nm = cc3d.statistics(masks)["centroids"][1:], np.take(voxel_nm, [0, 1, 1])

    def score(models):
        zones, settings = np.zeros_like(scans), project.config.synapses
        for block, model in zip(fused.blocks(), models, strict=True):
            network = SlabNetwork(model, "synapses", [fused], planes)
            block = block.intersect(fused.box())
            zones[:, *block.slices] = [network(z, block, 1)[0] for z in planes]
        finder = SynapseFinder(
            as_volume(scratch / "zones", zones, voxel_nm),
            settings.threshold,
            settings.min_volume_nm3,
            min_depth_nm=settings.min_depth_nm,
        )
        found = finder.find(planes, Workers())[0][["z", "y", "x"]]
        return match_centroids(found.to_numpy() * step_nm, true * step_nm, MATCH_NM)

    return fused.blocks(), score


def fly(folder, scratch, chosen):
    quadrants, score = scorer(folder, scratch, FLY_VOXEL_NM)
    with DaskWorkers(Compute(), chosen.cores) as workers:
        task = partial(train_without, folder, scratch, chosen.steps)
        models = workers.map(task, quadrants, "quadrants")
    starter = score([starter_path("synapses")] * len(quadrants))
    return {f"starter_{name}": value for name, value in starter.items()} | score(models)


def hippocampus(folder, scratch):
    blocks, score = scorer(folder, scratch, HIPPOCAMPUS_VOXEL_NM)
    starter = score([starter_path("synapses")] * len(blocks))
    return {f"hippocampus_{name}": value for name, value in starter.items()}


def true_connections(project, min_synapses):
    """Among the active zones in the imaged tissue, however small the part of them that it holds."""
    fused, phantom = Volume(project.volume_path("fused")), truth_of(project).specimen
    names = [f"s{z:04d}" for z in range(fused.depth)]
    partners = np.zeros((2, fused.depth, *fused.box().shape), np.uint64)
    for z, section in enumerate(true_places(project, names)):
        positions, source = pixel_map(section, fused.box())
        sides = phantom.tissue(z, source)[2:]
        partners[:, z] = [nearest(side, positions) * (fused.read(z) > 0) for side in sides]
    inside = partners[0] > 0
    voxels = {"pre": partners[0][inside], "post": partners[1][inside], "z": np.nonzero(inside)[0]}
    planes = pd.DataFrame(voxels).drop_duplicates().groupby(["pre", "post"]).z
    # The field's ragged edge can cut a zone into pieces. A pair's next zone is 8 sections on.
    counts = planes.agg(lambda z: 1 + (np.diff(z) > 5).sum())
    return set(counts.index[counts >= min_synapses])


def phantom(scratch, chosen):
    project = make_project(scratch / "phantom", PHANTOM)
    run_workflow(project, "acquire", "results/summary.json", "--cores", chosen.cores)
    truth = graph_table(project, "truth").merge(graph_table(project, "assignment"))
    overlaps = truth.groupby(["neuron", "label"], as_index=False).pixels.sum().sort_values("pixels")
    # A true neuron is represented by its largest piece alone, so a split costs a connection.
    best = overlaps.drop_duplicates("neuron", keep="last").drop_duplicates("label", keep="last")
    label_of = dict(zip(best.neuron, best.label, strict=True))
    found = {
        (label_of.get(pre, -pre), label_of.get(post, -post))
        for pre, post in table_of(project, "connections")[["pre", "post"]].to_numpy(int)
    }
    scores = match_sets(
        found, true_connections(project, project.config.synapses.min_per_connection)
    )
    return {f"connection_{name}": value for name, value in scores.items()}


if __name__ == "__main__":
    chosen = options(
        __doc__, steps=4000, cores=2, parts=["fly", "hippocampus", "phantom"], keep_in=""
    )
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(chosen.keep_in or temporary)
        if "fly" in chosen.parts:
            figures |= fly(chosen.data / "fly-vnc", scratch, chosen)
        if "hippocampus" in chosen.parts:
            figures |= hippocampus(chosen.data / "hippocampus-fibsem" / "stack", scratch)
        if "phantom" in chosen.parts:
            figures |= phantom(scratch, chosen)
    report(figures)

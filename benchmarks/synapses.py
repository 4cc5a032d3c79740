"""Synapse detection on fly-vnc and the hippocampus, and directed connections on a new phantom.

What counts is tables/synapses.csv. The fly's sections 0-9 choose thresholds and fine-tune, and
10-19 are scored. The tuned network is thrown away, for that data's licence forbids shipping it.
"""

import tempfile
from pathlib import Path

import cc3d
import numpy as np
import pandas as pd
import tifffile
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks.common import (
    edit_config,
    graph_table,
    make_project,
    options,
    read_stack,
    report,
    run_workflow,
    smartem,
    table_of,
    true_places,
    truth_of,
)
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.tile import Carry, rescan_tile
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import nearest, pixel_map
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.matching import f1_scores, match_sets
from smartem_lib.nets.borders import Polarity
from smartem_lib.planning.scenes import SimulatedScene
from smartem_lib.readers.images import list_pages
from smartem_lib.store.scans import TileScans
from smartem_lib.store.volume import Volume

FLY_VOXEL_NM = (47.5, 4.6)
HIPPOCAMPUS_VOXEL_NM = (5, 5)
MATCH_NM = 200
FIRST_SCORED = 10
PHANTOM = {
    "wafer": {"sections": 48, "grid": "3x3", "overlap": 0.15},
    "imaging": {"tile_width_px": 512, "tile_height_px": 442, "pixel_nm": 6, **PAPER_SCHEDULE},
    "simulator": {"seed": 78},
    "homogenize": {"enabled": False},
}


def fused_scans(folder, pixel_nm):
    """Each section as the recommended rescans would record it, at 155 ns."""
    policy = build_policy(imaging := Imaging.recommended(155, pixel_nm), Path())
    for page in list_pages(folder):
        scanner = SimulatedScene(page, None).load().scanner("smart")
        scans = TileScans(scanner.scan(imaging.scan_dwell_ns), imaging.scan_dwell_ns)
        rescan_tile(scanner, policy, scans, imaging, Carry(Polarity.given("dark")))
        yield np.maximum(standardised(scans.fuse().image), 1)


def as_volume(path, stack, voxel_nm):
    volume = Volume.create(path, stack.shape, "uint8", voxel_nm, 512)
    for z, plane in enumerate(stack):
        volume.write_plane(z, plane)
    volume.build_pyramid(range(len(stack)), Workers())
    return volume


def tuned_on_first_half(folder, scratch, steps):
    """By the command that a lab would use."""
    for kind in ("images", "synapses"):
        tifffile.imwrite(scratch / f"{kind}.tif", read_stack(folder / kind)[:FIRST_SCORED])
    if not (out := scratch / "tuned.safetensors").exists():
        sources = scratch / "images.tif", "--labels", scratch / "synapses.tif"
        smartem(
            "train",
            "synapses",
            *sources,
            "--pixel-nm",
            FLY_VOXEL_NM[1],
            "--steps",
            steps,
            "--out",
            out,
        )
    return out


def analysed(folder, scratch, voxel_nm, cores, model=None):
    """The table of synapses that a user gets from simulated scans of an aligned stack."""
    if not (root := scratch / "project").exists():
        scratch.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(
            stack := scratch / "scans.tif",
            np.array(list(fused_scans(folder / "images", voxel_nm[1]))),
        )
        smartem(
            "import",
            stack,
            root,
            "--aligned",
            "--section-nm",
            voxel_nm[0],
            "--pixel-nm",
            voxel_nm[1],
        )
    edit_config(root, synapses={"model": model and str(model)})
    smartem("run", root, "results/tables/synapses.csv", "--cores", cores)
    return pd.read_csv(root / "results" / "tables" / "synapses.csv")


def scores(table, folder, voxel_nm, planes=(0, np.inf)):
    """One to one, for the synapses with two different partners whose centres lie in these planes.

    Pairs are made in the whole stack, so that none is parted by the first plane.
    """
    masks = cc3d.connected_components(read_stack(folder / "synapses") > 0, connectivity=26)
    true = cc3d.statistics(masks)["centroids"][1:]
    found = table.query("pre > 0 and post > 0 and pre != post")[["z", "y", "x"]].to_numpy(
        float, copy=True
    )
    is_near = cdist(*(each * np.take(voxel_nm, [0, 1, 1]) for each in (found, true))) <= MATCH_NM
    ours, theirs = linear_sum_assignment(is_near, maximize=True)
    ours, theirs = (each[is_near[ours, theirs]] for each in (ours, theirs))
    found[ours] = true[theirs]
    counts = (
        int(((each[:, 0] >= planes[0] - 0.5) & (each[:, 0] < planes[1] - 0.5)).sum())
        for each in (true[theirs], found, true)
    )
    return f1_scores(*counts)


def fly(folder, scratch, chosen):
    figures = {}
    for suffix in ("", "_tuned")[: 1 + bool(chosen.steps)]:
        model = tuned_on_first_half(folder, scratch, chosen.steps) if suffix else None
        table = analysed(folder, scratch, FLY_VOXEL_NM, chosen.cores, model)
        own = scores(table, folder, FLY_VOXEL_NM, (FIRST_SCORED, np.inf))
        figures |= {f"table_{name}{suffix}": value for name, value in own.items()}
    return figures


def hippocampus(folder, scratch, chosen):
    table = analysed(folder, scratch, HIPPOCAMPUS_VOXEL_NM, chosen.cores)
    own = scores(table, folder, HIPPOCAMPUS_VOXEL_NM)
    return {f"hippocampus_{name}": value for name, value in own.items()}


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
    project = make_project(scratch / "phantom", PHANTOM, {"synapses": {"min_per_connection": 3}})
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
        __doc__, steps=1000, cores=2, parts=["fly", "hippocampus", "phantom"], keep_in=""
    )
    figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(chosen.keep_in or temporary)
        if "fly" in chosen.parts:
            figures |= fly(chosen.data / "fly-vnc", scratch / "fly", chosen)
        if "hippocampus" in chosen.parts:
            figures |= hippocampus(
                chosen.data / "hippocampus-fibsem" / "stack", scratch / "hippocampus", chosen
            )
        if "phantom" in chosen.parts:
            figures |= phantom(scratch, chosen)
    report(figures)

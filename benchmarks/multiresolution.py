"""Two separate fine regions in an overview that lacks one section: phantom and mouse cortex.

On the phantom, one region ends before the other begins, and fibres run through both. Their
skeletons stand in for tracing: a node in each overview section, on whole overview pixels.
"""

import json
import tempfile
from pathlib import Path

import cv2
import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.common import graph_table, make_project, options, report, run_workflow, true_places
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.core.resample import nearest, pixel_map
from smartem_lib.readers.images import list_pages
from smartem_lib.store.volume import Volume

COMMON = {
    "imaging": PAPER_SCHEDULE,
    "homogenize": {"enabled": False},
    "export": {"precomputed": []},
}
PHANTOM = {
    "wafer": {"sections": 16, "grid": "1x1", "overlap": 0.15},
    "imaging": {"tile_width_px": 256, "tile_height_px": 256, "pixel_nm": 6},
    "multiresolution": {
        "overview_pixel_nm": 32,
        "overview_tile_px": [224, 192],
        "regions": [
            {"name": "upper", "centre_um": [-0.6, 0], "size_um": [2.5, 2.5], "last": 5},
            {
                "name": "lower",
                "centre_um": [0.2, 0.3],
                "size_um": [2.5, 2.5],
                "first": 10,
                "drift_um": [0.05, 0],
            },
        ],
    },
    "align": {"bad_sections": ["s0003+overview"]},
}
MOUSE = {
    "wafer": {"grid": "1x1", "overlap": 0.15},
    "imaging": {"tile_width_px": 200, "tile_height_px": 200, "pixel_nm": 6},
    "multiresolution": {
        "overview_pixel_nm": 32,
        "overview_tile_px": [192, 192],
        "regions": [
            {"name": "left", "centre_um": [-1.5, -1], "size_um": [2.2, 2.2]},
            {"name": "right", "centre_um": [1.5, 1], "size_um": [2.2, 2.2]},
        ],
    },
    "synapses": {"enabled": False},
}


def errors(project):
    truth = json.loads((project.results / "qc" / "truth.json").read_text())
    regions = pd.read_csv(project.results / "qc" / "regions.csv")
    return {
        "error_overview_px": truth["region_error_overview_px"],
        "worst_region_overview_px": truth["worst_region_error_overview_px"],
        "unmatched_regions": int((~regions.matched).sum()),
    }


def trace(project, neurons):
    """An SWC file for each true neuron, through its deepest overview pixel in each section."""
    overview, nodes = Volume(project.volume_path("overview")), {neuron: [] for neuron in neurons}
    section_nm, pixel_nm = overview.voxel_nm
    names = [f"s{z:04d}+overview" for z in range(overview.depth) if overview.read(z).any()]
    for section in true_places(project, names):
        positions, source = pixel_map(section, overview.box())
        z = section.planned.index
        labels = nearest(section.truth.specimen.labels(z, source), positions)
        for neuron, points in nodes.items():
            depth = cv2.distanceTransform((labels == neuron).view(np.uint8), cv2.DIST_L2, 3)
            if depth.any():
                y, x = (np.array(np.unravel_index(depth.argmax(), depth.shape)) + 0.5) * pixel_nm
                points.append(f"{len(points) + 1} 0 {x} {y} {z * section_nm} 0 {len(points) or -1}")
    (project.root / "traced").mkdir()
    for neuron, points in nodes.items():
        (project.root / "traced" / f"{neuron}.swc").write_text("\n".join(points))


def main_pieces(project, first_lower=10, min_voxels=10_000):
    """For each true neuron that fills a fibre's width in both regions, our neuron in each."""
    table = graph_table(project, "truth").merge(graph_table(project, "assignment"))
    table["is_lower"] = table.id.to_numpy() >> 32 >= first_lower
    sizes = table.groupby(["label", "is_lower", "neuron"], as_index=False).pixels.sum()
    largest = sizes.sort_values("pixels").drop_duplicates(["label", "is_lower"], keep="last")
    pieces = largest[largest.pixels > min_voxels].pivot(
        index="label", columns="is_lower", values="neuron"
    )
    return pieces.dropna().astype(int)


def phantom(folder, chosen):
    project, cores = make_project(folder, COMMON, PHANTOM), chosen.cores
    run_workflow(project, "--cores", cores)
    before = main_pieces(project)
    trace(project, before.index)
    run_workflow(project, "--cores", cores, "--config", "proofreading={skeletons: traced}")
    after = main_pieces(project)
    names = pd.Series(
        nx.get_node_attributes(
            nx.read_graphml(project.results / "tables" / "connectome.graphml"), "name"
        )
    )
    is_one = [
        upper == lower and names.index[names == str(label)].tolist() == [str(upper)]
        for label, (upper, lower) in after.iterrows()
    ]
    return errors(project) | {
        "crossing_neurons": len(after),
        "one_node_without_skeletons": int((before[False] == before[True]).sum()),
        "one_node": int(sum(is_one)),
    }


def mouse(folder, chosen):
    test = (chosen.data / "mouse-cortex" / "test").absolute()
    specimen = {"simulator": {"specimen": str(test / "images"), "labels": str(test / "labels")}}
    lost = f"s{(len(list_pages(test / 'images')) + 1) // 3:04d}+overview"
    project = make_project(folder, COMMON, MOUSE, specimen, {"align": {"bad_sections": [lost]}})
    targets = "results/qc/truth.json", "results/qc/regions.csv"
    run_workflow(project, "acquire", *targets, "--cores", chosen.cores)
    return errors(project)


if __name__ == "__main__":
    chosen = options(__doc__, parts=["phantom", "mouse"], cores=2, keep_in="")
    parts = {"phantom": phantom, "mouse": mouse}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(chosen.keep_in or scratch)
        figures = {name: parts[name](folder / name, chosen) for name in chosen.parts}
    report({"error_overview_px": max(f["error_overview_px"] for f in figures.values()), **figures})

"""The stages that score the region graph, agglomerate it and paint the neurons."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import Proofreader, owners
from smartem_lib.core.geometry import Box
from smartem_lib.pipeline.job import Job
from smartem_lib.readers.edits import read_edits
from smartem_lib.register.stack import create_volume
from smartem_lib.segment.agglomerate import Graph, agglomerate, score_by_affinities, score_by_axes
from smartem_lib.segment.region_graph import KEYS, measurements_path
from smartem_lib.segment.volumes import SECTION_SHIFT
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.tables import load_table, publish_table, write_table
from smartem_lib.store.volume import Volume

_WITHIN_SECTION = (1 << SECTION_SHIFT) - 1


def score_stage(job: Job) -> None:
    nodes, contacts, overlaps = (
        pd.concat(
            [load_table(measurements_path(job.project, z, name)) for z in job.params["planes"]],
            ignore_index=True,
        )
        for name in KEYS
    )
    if job.config.agglomerate.method == "affinities":
        edges = score_by_affinities(contacts, overlaps)
    else:
        edges = score_by_axes(nodes, contacts, overlaps)
    write_table(job.project.graph("edges"), edges)
    centres = {axis: nodes[axis] / nodes.pixels for axis in "yx"}
    nodes = nodes[["id", "pixels"]].assign(
        z=(nodes.id.to_numpy() >> SECTION_SHIFT).astype(int), **centres
    )
    write_table(job.project.graph("supervoxels"), nodes)


def agglomerate_stage(job: Job) -> dict[str, Any]:
    project, settings, known = job.project, job.config.agglomerate, job.config.proofreading
    nodes, edges = (load_table(project.graph(name)) for name in ("supervoxels", "edges"))
    graph, supervoxels = Graph.of(nodes, edges), Volume(project.volume("supervoxels"))
    clusters = agglomerate(graph, settings.method, settings.threshold)
    proofreader = Proofreader(graph, nodes.id.to_numpy(), clusters)
    traced = load_table(project.graph("skeletons")).query("id > 0") if known.skeletons else None
    if traced is not None and known.join_by_skeleton:
        proofreader.join_by_skeleton(traced, known.min_nodes)
    if known.edits:
        proofreader.apply(read_edits(project.path(known.edits)), supervoxels)
    nodes["neuron"] = numbered_by_size(proofreader.clusters, nodes.pixels.to_numpy())
    write_table(project.graph("assignment"), nodes[["id", "neuron"]])
    neurons = _neuron_table(nodes, supervoxels.voxel_nm).assign(name="")
    matches_path = project.results / "qc" / "skeletons.csv"
    matches_path.unlink(missing_ok=True)
    if traced is not None:
        matches = owners(traced.merge(nodes[["id", "neuron"]]), known.min_nodes)
        write_table(matches_path, matches)
        names = matches[matches.belongs].set_index("neuron")["name"]
        neurons["name"] = names.reindex(neurons.neuron, fill_value="").to_numpy(str)
    publish_table(project.table("neurons"), neurons)
    for z, in_section in nodes.groupby("z"):
        numbers = in_section.id.to_numpy() & _WITHIN_SECTION
        lookup = np.zeros(int(numbers.max()) + 1, np.uint32)
        lookup[numbers] = in_section.neuron
        save_arrays(_lookup_path(project.results, z), lookup=lookup)
    return {"neurons": len(neurons), "supervoxels": len(nodes)}


def numbered_by_size(clusters: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Neuron 1 is the largest."""
    clusters = np.unique(clusters, return_inverse=True)[1]
    order = np.argsort(-np.bincount(clusters, pixels), kind="stable")
    return np.asarray(np.argsort(order)[clusters] + 1)


def _neuron_table(nodes: pd.DataFrame, voxel_nm: tuple[float, float]) -> pd.DataFrame:
    by_neuron = nodes.groupby("neuron")
    table = by_neuron.agg(
        voxels=("pixels", "sum"),
        supervoxels=("id", "size"),
        first_z=("z", "min"),
        last_z=("z", "max"),
    )
    table.insert(1, "volume_um3", table.voxels * voxel_nm[0] * voxel_nm[1] ** 2 * 1e-9)
    largest = nodes.loc[by_neuron.pixels.idxmax()].set_index("neuron")
    return table.join(largest[["z", "y", "x"]].round().astype(int)).reset_index()


def _lookup_path(results: Path, z: object) -> Path:
    return results / "work" / ".lookup" / f"{z}.npz.zst"


def paint_stage(job: Job) -> None:
    neurons, supervoxels = create_volume(job, "neurons"), Volume(job.project.volume("supervoxels"))
    planes = job.params["planes"]
    blocks = [(z, box) for z in planes for box in supervoxels.filled_blocks([z])]
    job.workers.map(
        partial(_paint_block, job.project.results, supervoxels, neurons), blocks, "neurons"
    )
    neurons.build_pyramid(planes, job.workers)


def _paint_block(
    results: Path, supervoxels: Volume, neurons: Volume, block: tuple[int, Box]
) -> None:
    lookup = load_arrays(_lookup_path(results, block[0]))["lookup"]
    neurons.write(*block, lookup.take(supervoxels.read(*block).astype(np.uint32)))

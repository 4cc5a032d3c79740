"""The stages that score the region graph, agglomerate it and paint the neurons."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.geometry import Box
from smartem_lib.job import Job
from smartem_lib.project import Project
from smartem_lib.register.stack import create_volume
from smartem_lib.segment.agglomerate import agglomerate, score_edges
from smartem_lib.segment.volumes import SECTION_SHIFT
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.tables import load_table, publish_table, write_table
from smartem_lib.store.volume import Volume

_WITHIN_SECTION = (1 << SECTION_SHIFT) - 1


def graph_path(project: Project, name: str) -> Path:
    return project.results / "graph" / f"{name}.parquet"


def score_stage(job: Job) -> None:
    nodes, contacts, overlaps = (
        pd.concat(
            [load_table(job.project.work(s, f"{name}.parquet")) for s in job.params["sections"]],
            ignore_index=True,
        )
        for name in ("nodes", "contacts", "overlaps")
    )
    write_table(graph_path(job.project, "edges"), score_edges(nodes, contacts, overlaps))
    centres = {axis: nodes[axis] / nodes.pixels for axis in "yx"}
    nodes = nodes[["id", "pixels"]].assign(
        z=(nodes.id.to_numpy() >> SECTION_SHIFT).astype(int), **centres
    )
    write_table(graph_path(job.project, "supervoxels"), nodes)


def agglomerate_stage(job: Job) -> dict[str, Any]:
    project = job.project
    nodes, edges = (load_table(graph_path(project, name)) for name in ("supervoxels", "edges"))
    nodes["neuron"] = numbered_by_size(
        agglomerate(nodes, edges, job.config.agglomerate), nodes.pixels.to_numpy()
    )
    write_table(graph_path(project, "assignment"), nodes[["id", "neuron"]])
    neurons = _neuron_table(nodes, Volume(project.volume("supervoxels")).voxel_nm)
    publish_table(project.results / "tables" / "neurons", neurons)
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
    planes = [job.params["z"][name] for name in job.params["sections"]]
    blocks = [(z, box) for z in planes for box in neurons.blocks()]
    job.workers.map(
        partial(_paint_block, job.project.results, supervoxels, neurons), blocks, "neurons"
    )
    neurons.build_pyramid(planes, job.workers)


def _paint_block(
    results: Path, supervoxels: Volume, neurons: Volume, block: tuple[int, Box]
) -> None:
    lookup = load_arrays(_lookup_path(results, block[0]))["lookup"]
    neurons.write(*block, lookup.take(supervoxels.read(*block).astype(np.uint32)))

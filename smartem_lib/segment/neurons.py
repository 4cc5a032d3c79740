"""Scoring the region graph, and storing and painting its clusters as neurons."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import score_by_affinities, score_by_axes
from smartem_lib.segment.region_graph import KEYS, SECTION_SHIFT, measurements_path
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table, write_table
from smartem_lib.store.volume import Volume

_WITHIN_SECTION = (1 << SECTION_SHIFT) - 1


def score_graph(results: Results, planes: Sequence[int], method: str) -> None:
    nodes, contacts, overlaps = (
        pd.concat(
            [load_table(measurements_path(results, z, name)) for z in planes],
            ignore_index=True,
        )
        for name in KEYS
    )
    if method == "affinities":
        edges = score_by_affinities(contacts, overlaps)
    else:
        edges = score_by_axes(nodes, contacts, overlaps)
    write_table(results.graph("edges"), edges)
    centres = {axis: nodes[axis] / nodes.pixels for axis in "yx"}
    nodes = nodes[["id", "pixels"]].assign(
        z=(nodes.id.to_numpy() >> SECTION_SHIFT).astype(int), **centres
    )
    write_table(results.graph("supervoxels"), nodes)


def save_assignment(results: Results, nodes: pd.DataFrame) -> None:
    """`nodes` has each supervoxel's id, z and neuron."""
    write_table(results.graph("assignment"), nodes[["id", "neuron"]])
    for z, in_section in nodes.groupby("z"):
        numbers = in_section.id.to_numpy() & _WITHIN_SECTION
        lookup = np.zeros(int(numbers.max()) + 1, np.uint32)
        lookup[numbers] = in_section.neuron
        save_arrays(_lookup_path(results, z), lookup=lookup)


def numbered_by_size(clusters: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Neuron 1 is the largest."""
    clusters = np.unique(clusters, return_inverse=True)[1]
    order = np.argsort(-np.bincount(clusters, pixels), kind="stable")
    return np.asarray(np.argsort(order)[clusters] + 1)


def neuron_table(nodes: pd.DataFrame, voxel_nm: tuple[float, float]) -> pd.DataFrame:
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


def _lookup_path(results: Results, z: object) -> Path:
    return results.work(".lookup", f"{z}.npz.zst")


def paint_neurons(
    results: Results, neurons: Volume, planes: Sequence[int], workers: Workers
) -> None:
    supervoxels = Volume(results.volume("supervoxels"))
    blocks = [(z, box) for z in planes for box in supervoxels.filled_blocks([z])]
    workers.map(partial(_paint_block, results, supervoxels, neurons), blocks, "neurons")
    neurons.build_pyramid(planes, workers)


def _paint_block(
    results: Results, supervoxels: Volume, neurons: Volume, block: tuple[int, Box]
) -> None:
    lookup = load_arrays(_lookup_path(results, block[0]))["lookup"]
    neurons.write(*block, lookup.take(supervoxels.read(*block).astype(np.uint32)))

"""Numbering the clusters as neurons, storing each supervoxel's neuron, and painting them."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.chunked_graph import CHUNK_SECTIONS, Chunk, ChunkedGraph
from smartem_lib.segment.hierarchy import clusters_path
from smartem_lib.segment.region_graph import measurements_path
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.filling import Filling, Piece, plane_key
from smartem_lib.store.progress import key_of
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_part, load_table, write_parts
from smartem_lib.store.volume import SECTION_SHIFT, Volume

_PLANES_AT_ONCE = 16


def numbered_by_size(clusters: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Neuron 1 is the largest."""
    clusters = np.unique(clusters, return_inverse=True)[1]
    order = np.argsort(-np.bincount(clusters, pixels), kind="stable")
    return np.asarray(np.argsort(order)[clusters] + 1)


def measured(nodes: pd.DataFrame, by: str) -> pd.DataFrame:
    """The size and reach of each group of supervoxels, and the centre of its largest one."""
    pieces = nodes.assign(voxels=nodes.pixels, supervoxels=1, first_z=nodes.z, last_z=nodes.z)
    return pooled([pieces], by)


def pooled(pieces: Iterable[pd.DataFrame], by: str) -> pd.DataFrame:
    """What `measured` gave for some parts of the groups, for the whole groups."""
    table = pd.concat(pieces, ignore_index=True)
    groups = table.groupby(by)
    sums = groups.agg({"voxels": "sum", "supervoxels": "sum", "first_z": "min", "last_z": "max"})
    largest = table.loc[groups.pixels.idxmax(), [by, "pixels", "z", "y", "x"]].set_index(by)
    return sums.join(largest).reset_index()


def measured_in(chunk: Chunk) -> pd.DataFrame:
    nodes = load_table(clusters_path(chunk.results, chunk.number))
    return measured(nodes, "cluster").assign(chunk=chunk.number)


def neuron_table(neurons: pd.DataFrame, voxel_nm: tuple[float, float]) -> pd.DataFrame:
    """From what `pooled` gives. The largest comes first."""
    table = neurons.sort_values(["voxels", "neuron"], ascending=[False, True], ignore_index=True)
    table["volume_um3"] = table.voxels * voxel_nm[0] * voxel_nm[1] ** 2 * 1e-9
    sizes = table[["neuron", "voxels", "volume_um3", "supervoxels", "first_z", "last_z"]]
    return sizes.join(table[["z", "y", "x"]].round().astype(int))


def save_assignment(
    graph: ChunkedGraph, numbers: pd.DataFrame, edited: pd.DataFrame, workers: Workers
) -> None:
    """`numbers` has the `neuron` of each `cluster` and `chunk`. `edited` overrules it by `id`."""
    results, tasks = graph.results, []
    for slab, group in groupby(graph.planes, lambda z: z // CHUNK_SECTIONS):
        planes = list(group)
        own = numbers[(numbers.first_z // CHUNK_SECTIONS) == slab]
        names = own[["cluster", "neuron"]].drop_duplicates().sort_values("cluster")
        changes = edited[edited.z.isin(planes)].sort_values("id")
        tasks.append((planes, own.chunk.unique().tolist(), names, changes))
    workers.map(partial(_save_lookups, results), tasks, "assignment")
    write_parts(results.graph("assignment"), map(partial(_assignment, results), graph.planes))


def _save_lookups(
    results: Results, slab: tuple[Sequence[int], Sequence[int], pd.DataFrame, pd.DataFrame]
) -> None:
    planes, chunks, names, changes = slab
    for z in planes:
        nodes = pd.concat(load_part(clusters_path(results, chunk), "z", z) for chunk in chunks)
        numbers, own = nodes.id.to_numpy().astype(np.uint32), changes[changes.z == z]
        lookup = np.zeros(int(numbers.max(initial=0)) + 1, np.uint32)
        lookup[numbers] = names.neuron.to_numpy()[np.searchsorted(names.cluster, nodes.cluster)]
        lookup[own.id.to_numpy().astype(np.uint32)] = own.neuron
        save_arrays(_lookup_path(results, z), lookup=lookup)


def _assignment(results: Results, z: int) -> pd.DataFrame:
    lookup = load_lookup(results, z)
    numbers = np.flatnonzero(lookup)
    ids = numbers.astype(np.uint64) + np.uint64(z << SECTION_SHIFT)
    return pd.DataFrame({"id": ids, "neuron": lookup[numbers].astype(np.int64)})


def _lookup_path(results: Results, z: object) -> Path:
    return results.work(".lookup", f"{z}.npz.zst")


def load_lookup(results: Results, z: object) -> np.ndarray:
    """The neuron of each supervoxel of a plane, by its number there."""
    return load_arrays(_lookup_path(results, z))["lookup"]


def neurons_of(results: Results, ids: np.ndarray) -> np.ndarray:
    """Of these supervoxels."""
    neurons = np.zeros(len(ids), np.int64)
    for z, at in pd.Series(ids).groupby(ids >> SECTION_SHIFT).indices.items():
        neurons[at] = load_lookup(results, z)[ids[at].astype(np.uint32)]
    return neurons


def painted_blocks(results: Results, z: int, volume: Volume) -> Iterator[tuple[Box, np.ndarray]]:
    """Each block of a plane, with the neuron of each of its supervoxels, by rising id."""
    members = load_table(measurements_path(results, z, "members"))
    neurons, side = neurons_of(results, members.id.to_numpy()), volume.block_px
    for (top, left), at in members.groupby(["top", "left"]).indices.items():
        yield Box.of((side, side), int(top), int(left)).intersect(volume.box()), neurons[at]


def paint_neurons(results: Results, planes: Sequence[int], workers: Workers) -> None:
    """Only the blocks in which some supervoxel has another neuron than before."""
    filling, supervoxels = Filling(results, "neurons"), Volume(results.volume("supervoxels"))
    paint = partial(_paint_block, results, supervoxels, filling.volumes["neurons"])
    for start in range(0, len(planes), _PLANES_AT_ONCE):
        keys, pieces = {}, list[Piece]()
        for z in planes[start : start + _PLANES_AT_ONCE]:
            rendered = plane_key(results, "supervoxels", z)
            own = [
                Piece(z, [box], (z, box), key_of(rendered, hashlib.sha1(neurons.data).hexdigest()))
                for box, neurons in painted_blocks(results, z, supervoxels)
            ]
            keys[z], pieces = key_of([piece.key for piece in own]), pieces + own
        filling.fill(keys, pieces, paint, workers, "neurons")


def _paint_block(
    results: Results, supervoxels: Volume, neurons: Volume, block: tuple[int, Box]
) -> None:
    lookup = load_lookup(results, block[0])
    neurons.write(*block, lookup.take(supervoxels.read(*block).astype(np.uint32)))

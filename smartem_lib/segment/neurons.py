"""What follows from each supervoxel's neuron: the neurons' table, and their volume."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import fastremap
import numpy as np
import pandas as pd

from smartem_lib.config.series import MOST_SPOILED
from smartem_lib.core.geometry import Box
from smartem_lib.core.kinds import TISSUES, kinds_of
from smartem_lib.core.workers import Workers
from smartem_lib.segment.passing import SoundPlanes
from smartem_lib.store.filling import create_like, fill_by_pieces, filling
from smartem_lib.store.graph import Assignment, painted, section_nodes
from smartem_lib.store.tables import column_error, row_count
from smartem_lib.store.volume import Volume

LEAST_NEURON_UM3 = 0.002
"""Half a micrometre of a very thin axon. What is smaller, or in one section, is a fragment."""
_PLANES_AT_ONCE = 16
_DEEPEST_PX = 48


def numbered_by_size(clusters: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Neuron 1 is the largest."""
    clusters = np.unique(clusters, return_inverse=True)[1]
    order = np.argsort(-np.bincount(clusters, pixels), kind="stable")
    return np.asarray(np.argsort(order)[clusters] + 1)


def measure_neurons(
    supervoxels: Path,
    assignment: Assignment,
    planes: Sequence[int],
    voxel_nm: tuple[float, float],
    workers: Workers,
) -> pd.DataFrame:
    """The size, reach and kind of each, and the centre of its largest supervoxel. Largest first."""
    found = workers.stream(partial(_measured_in, supervoxels, assignment), planes, "neurons")
    parts = []
    while some := list(islice(found, _PLANES_AT_ONCE)):
        parts.append(_pooled(pd.concat(some, ignore_index=True)))
    table = _pooled(pd.concat(parts, ignore_index=True))
    if unknown := row_count(assignment.path) - int(table.supervoxels.sum()):
        problem = f"has {unknown:,} value(s) that are not in {supervoxels.name}"
        raise column_error(assignment.path, "id", problem)
    if not len(table := table[table.neuron > 0]):
        raise column_error(assignment.path, "neuron", "has nothing but 0, which means no neuron")
    table = table.sort_values(["voxels", "neuron"], ascending=[False, True], ignore_index=True)
    table["volume_um3"] = table.voxels * voxel_nm[0] * voxel_nm[1] ** 2 * 1e-9
    sizes = table[["neuron", "voxels", "volume_um3", "supervoxels", "first_z", "last_z"]]
    is_flat = (table.first_z == table.last_z) & (len(planes) > 1)
    is_fragment = is_flat | (table.volume_um3 < LEAST_NEURON_UM3)
    places = table[["z", "y", "x"]].round().astype(int)
    return sizes.join(places).assign(
        **in_nanometres(places, voxel_nm),
        is_fragment=is_fragment,
        leaves_volume=table.at_edge,
        kind=kinds_of(table[list(TISSUES)].div(table.voxels, axis=0), table.volume_um3),
    )


def in_nanometres(
    table: pd.DataFrame, voxel_nm: tuple[float, float], prefix: str = ""
) -> dict[str, pd.Series]:
    """The voxels' centres from the volume's corner, which is the frame of meshes and skeletons."""
    steps = zip("zyx", np.take(voxel_nm, [0, 1, 1]), strict=True)
    return {f"{prefix}{axis}_nm": (table[prefix + axis] + 0.5) * nm for axis, nm in steps}


def _measured_in(supervoxels: Path, assignment: Assignment, z: int) -> pd.DataFrame:
    nodes = section_nodes(supervoxels, z).merge(assignment.rows(z))
    nodes[list(TISSUES)] = nodes[list(TISSUES)].mul(nodes.pixels, axis=0)
    return _pooled(nodes.assign(voxels=nodes.pixels, supervoxels=1, first_z=z, last_z=z))


def _pooled(pieces: pd.DataFrame) -> pd.DataFrame:
    groups = pieces.groupby("neuron")
    added = dict.fromkeys(["voxels", "supervoxels", *TISSUES], "sum")
    sums = groups.agg(added | {"first_z": "min", "last_z": "max", "at_edge": "max"})
    largest = pieces.loc[groups.pixels.idxmax(), ["neuron", "pixels", "z", "y", "x"]]
    return sums.join(largest.set_index("neuron")).reset_index()


def paint_neurons(
    supervoxels: Volume,
    spoiled: Volume,
    planes: Sequence[int],
    assignment: Assignment,
    largest: int,
    inventory: Path,
    workers: Workers,
) -> None:
    """The volume has 64 bits only if the `largest` neuron's number needs them."""
    create_like(supervoxels, inventory, workers, dtype="uint32" if largest < 2**32 else "uint64")
    with filling([inventory], None, workers) as (neurons,):
        blocks = [
            (z, box)
            for z in planes
            for box in sorted({*supervoxels.filled_blocks([z]), *spoiled.filled_blocks([z])})
        ]
        paint = partial(_neurons_in, supervoxels, spoiled, assignment, neurons.dtype, planes)
        fill_by_pieces(neurons, paint, blocks, workers, "neurons")


def _neurons_in(
    supervoxels: Volume,
    spoiled: Volume,
    assignment: Assignment,
    dtype: np.dtype,
    usable: Sequence[int],
    z: int,
    box: Box,
) -> np.ndarray:
    labels = painted(supervoxels.read(z, box), assignment.rows(z), dtype)
    if (is_spoiled := spoiled.read(z, box) > 0).any():
        area = box.grow(_DEEPEST_PX + 1)
        near, sides = [own for own in usable if abs(own - z) <= MOST_SPOILED], []
        for planes in ([own for own in near[::-1] if own < z], [own for own in near if own > z]):
            side = SoundPlanes(spoiled, planes, 1, area)
            # With nothing sound beyond it, as at the end of a series, there is no gap to fill.
            is_spoiled &= side.has_any()[box.within(area)]
            sound = side.read(supervoxels)[0]
            ids, places = fastremap.unique(sound, return_inverse=True)
            sides.append(assignment.of(ids)[places.reshape(sound.shape)])
        labels[is_spoiled] = _between(*sides)[box.within(area)][is_spoiled]
    return labels


def _between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The neurons half-way between two sections: at each pixel, the one that it lies deeper in."""
    depths = []
    for labels in (before, after):
        is_inside = np.ones(labels.shape, bool)
        is_inside[1:] &= labels[1:] == labels[:-1]
        is_inside[:, 1:] &= labels[:, 1:] == labels[:, :-1]
        depth = cv2.distanceTransform(is_inside.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        depths.append(np.where(labels > 0, np.minimum(depth, _DEEPEST_PX), -1))
    return np.where(depths[0] >= depths[1], before, after)


def with_synapse_counts(neurons: pd.DataFrame, synapses: pd.DataFrame) -> pd.DataFrame:
    counts = {
        column: synapses[side].value_counts().reindex(neurons.neuron, fill_value=0).to_numpy()
        for column, side in (("inputs", "post"), ("outputs", "pre"))
    }
    return neurons.assign(**counts)

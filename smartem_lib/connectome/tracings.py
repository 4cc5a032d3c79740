"""Finding the supervoxel at each node of the traced skeletons."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.readers.skeletons import read_skeletons
from smartem_lib.store.columns import SKELETON_NODES
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

# CATMAID puts a node on its section's upper face, where rounding must not tip it over.
_FACE_TOLERANCE = 0.01


def place_skeletons(
    supervoxels: Volume,
    source: Path | None,
    unit_nm: float,
    origin_nm: Sequence[float],
    workers: Workers,
) -> pd.DataFrame:
    if not source:
        raise SmartEMError("config.yaml: set proofreading.skeletons to the traced skeletons.")
    nodes, (section_nm, pixel_nm) = read_skeletons(source), supervoxels.voxel_nm
    axes = ["x", "y", "z"]
    nodes[axes] = nodes[axes] * unit_nm - tuple(origin_nm)
    voxels = nodes[axes[::-1]].to_numpy() / [section_nm, pixel_nm, pixel_nm]
    nodes["id"] = ids_at(supervoxels, np.floor(voxels + _FACE_TOLERANCE), workers)
    if not nodes.id.any():
        raise SmartEMError(
            f"{source}: no node lies in the segmented tissue. Check proofreading.skeleton_unit_nm "
            "and skeleton_origin_nm."
        )
    return nodes


def nodes_in_tissue(placed: Path | None) -> pd.DataFrame | None:
    return load_table(placed, SKELETON_NODES).query("id > 0") if placed else None


def ids_at(volume: Volume, voxels: np.ndarray, workers: Workers) -> np.ndarray:
    """The label at each (z, y, x), or 0 outside the volume."""
    inside = ((voxels >= 0) & (voxels < [volume.depth, *volume.box().shape])).all(axis=1)
    points = pd.DataFrame(voxels[inside].astype(int), np.flatnonzero(inside), ["z", "y", "x"])
    side = volume.block_px
    groups = [group for _, group in points.groupby(["z", points.y // side, points.x // side])]
    ids = np.zeros(len(voxels), volume.dtype)
    for group, found in zip(
        groups, workers.stream(partial(_read, volume), groups, "nodes"), strict=True
    ):
        ids[group.index] = found
    return ids


def _read(volume: Volume, points: pd.DataFrame) -> np.ndarray:
    places = points[["y", "x"]].to_numpy()
    box = Box.around(places)
    return np.asarray(volume.read(int(points.z.iloc[0]), box)[*(places - box.origin).T])

"""Traced nodes, and the supervoxels at any points."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.columns import SKELETON_NODES
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume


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

"""Placing traced skeletons in the volume. The images say whether a file is read rightly.

A tracer puts nodes near the middle of a cell, and a wrong reading puts them anywhere. Each reading
is scored by the log of the odds between those two, less what it costs to assume it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.placements import traced_in
from smartem_lib.connectome.tracings import ids_at
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log, note, progress
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import membranes_in
from smartem_lib.readers.skeletons import Tracing, read_tracings
from smartem_lib.store.volume import Volume

# CATMAID puts a node on its section's upper face, where rounding must not tip it over.
_FACE_TOLERANCE = 0.01
_SAMPLED_NODES = 32
_FIELD_NM = 700
_APART_NM = 50
_WIDEST_CORE_NM = 100
# How readily a tracer takes a pixel: on a membrane, beside one, and in the core of a cell.
_PREFERENCES = np.array([0.17, 0.36, 1])
_OTHER_UNIT, _OTHER_AXES = 2, 4
_CLEAR = 2
_AGAINST = -4


class _Reading(NamedTuple):
    words: str
    """How it differs from what the file and the config say."""
    cost: float
    voxels: np.ndarray
    """(n, 3) as z, y and x, with 0 at the corner of the volume."""


def place_skeletons(
    source: Path | None,
    unit_nm: float | None,
    origin_nm: Sequence[float],
    anchorage: Anchorage,
    images: Volume,
    workers: Workers,
) -> pd.DataFrame:
    """Each node's place in the present volume, in nanometres, and the `id` of its supervoxel."""
    if not source:
        raise SmartEMError("config.yaml: set proofreading.skeletons to the traced skeletons.")
    tracings, voxel_nm = read_tracings(source), np.take(images.voxel_nm, [0, 1, 1])
    placers = (_Placer(each, unit_nm, origin_nm, anchorage, images) for each in tracings)
    placed = [placer.voxels() for placer in progress(placers, "skeletons", len(tracings))]
    nodes = pd.concat([each.nodes for each in tracings], ignore_index=True)
    voxels = np.concatenate(placed)
    nodes[["z", "y", "x"]] = np.nan_to_num(voxels, nan=-1) * voxel_nm
    nodes["id"] = ids_at(anchorage.supervoxels, np.floor(voxels + _FACE_TOLERANCE), workers)
    if not nodes.id.any():
        raise SmartEMError(
            f"{source}: no node lies in the segmented tissue. Check proofreading.skeleton_unit_nm "
            "and skeleton_origin_nm."
        )
    return nodes


@dataclass(frozen=True)
class _Placer:
    tracing: Tracing
    unit_nm: float | None
    origin_nm: Sequence[float]
    anchorage: Anchorage
    images: Volume

    def voxels(self) -> np.ndarray:
        reading, path = self._best_reading(), self.tracing.path
        if reading.words:
            note("%s: is read %s, because only so does it stay within cells.", path, reading.words)
        voxels = self._carried(reading.voxels)
        if lost := int(np.isnan(voxels[:, 0]).sum()):
            log.warning("%s: %d node(s) lie in tissue that is not in the volume now.", path, lost)
        return voxels

    def _carried(self, voxels: np.ndarray) -> np.ndarray:
        """From the volume that they were traced in."""
        placement = traced_in(self.anchorage.ledger, self.tracing.nodes)
        if placement == self.anchorage.current:
            return voxels
        planes = np.floor(voxels[:, 0] + _FACE_TOLERANCE)
        within = np.column_stack([voxels[:, 0] - planes, np.full((len(voxels), 2), 0.5)])
        centres = np.column_stack([planes, voxels[:, 1:] - 0.5])
        return np.asarray(self.anchorage.carried(centres, placement) + within)

    def _best_reading(self) -> _Reading:
        stated, *others = self._readings()
        own = self._odds(stated)
        if own >= _CLEAR:
            return stated
        inside = [each for each in others if self._is_inside(each.voxels).mean() >= 0.5]
        scores = np.array([own, *(self._odds(each) - each.cost for each in inside), -np.inf])
        best, second = np.argsort(-scores, kind="stable")[:2]
        if best and scores[best] > max(scores[second] + _CLEAR, 0):
            return inside[best - 1]
        is_settled = self.unit_nm and not _is_collapsed(stated.voxels)
        is_elsewhere = not self._is_inside(stated.voxels).any()
        if is_settled or is_elsewhere or own > max(_AGAINST, scores[best] - _CLEAR):
            return stated
        raise SmartEMError(
            f"{self.tracing.path}: does not fit the images, because it does not run within cells "
            "as it stands, and no one other unit or order of its axes clearly mends that. Set "
            "proofreading.skeleton_unit_nm (1000 for micrometres), and skeleton_origin_nm if it "
            "was traced in a larger volume."
        )

    def _readings(self) -> Iterator[_Reading]:
        """The first is what the file and the config say."""
        voxel_nm = np.take(self.images.voxel_nm, [0, 1, 1])
        stated_nm = self.tracing.unit_nm or self.unit_nm or 1
        others = {"in nanometres": 1, "in micrometres": 1000, "in voxels": voxel_nm}
        units = {"": stated_nm} | {k: v for k, v in others.items() if np.any(v != stated_nm)}
        axes = {"": "zyx", "with x and y swapped": "zxy", "in the order z, y, x": "xyz"}
        origins = {"": np.array(self.origin_nm[::-1])}
        if any(self.origin_nm):
            origins["from the volume's own corner"] = np.zeros(3)
        for unit, origin, order, turn in product(units, origins, axes, ("", "upside down")):
            places_nm = self.tracing.nodes[list(axes[order])].to_numpy() * units[unit]
            voxels = (places_nm - origins[origin]) / voxel_nm
            if turn:
                voxels[:, 1] = self.images.shape[1] - voxels[:, 1]
            cost = _OTHER_UNIT * (bool(unit) + bool(origin)) + _OTHER_AXES * (
                bool(order) + bool(turn)
            )
            yield _Reading(" and ".join(filter(None, (unit, origin, order, turn))), cost, voxels)

    def _is_inside(self, voxels: np.ndarray) -> np.ndarray:
        whole = np.floor(voxels + _FACE_TOLERANCE)
        return np.asarray(((whole >= 0) & (whole < self.images.shape)).all(axis=1))

    def _odds(self, reading: _Reading) -> float:
        if _is_collapsed(reading.voxels):
            return -np.inf
        voxels = self._carried(reading.voxels)
        voxels = np.floor(voxels[self._is_inside(voxels)] + _FACE_TOLERANCE).astype(int)
        # Nodes that lie close together tell no more than one of them does.
        cell = np.array([1, *[max(_APART_NM / self.images.voxel_nm[1], 1)] * 2])
        apart = voxels[np.unique(voxels // cell, axis=0, return_index=True)[1]]
        return sum(map(self._odds_at, apart[:: len(apart) // _SAMPLED_NODES + 1].tolist()))

    def _odds_at(self, voxel: Sequence[int]) -> float:
        (z, y, x), pixel_nm = voxel, self.images.voxel_nm[1]
        box = Box.of((1, 1), y, x).grow(max(round(_FIELD_NM / 2 / pixel_nm), 16))
        box = box.intersect(self.images.box())
        image, at = self.images.read(z, box), (y - box.top, x - box.left)
        if not image[at]:
            return 0.0
        zones = _zones(membranes_in(np.where(image, image, np.float32("nan")), pixel_nm), pixel_nm)
        return float(np.log(_PREFERENCES[zones[at]] / _PREFERENCES[zones[image > 0]].mean()))


def _zones(border: np.ndarray, pixel_nm: float) -> np.ndarray:
    """0 on membranes, 2 in the deeper half of each cell, and 1 between."""
    inside = (border < 0.5).view(np.uint8)
    depth = np.minimum(cv2.distanceTransform(inside, cv2.DIST_L2, 3), _WIDEST_CORE_NM / pixel_nm)
    cells = np.asarray(cv2.connectedComponents(inside, connectivity=4)[1], int)
    deepest = np.zeros(cells.max() + 1, np.float32)
    np.maximum.at(deepest, cells.ravel(), depth.ravel())
    return np.asarray(inside * (1 + (2 * depth >= deepest[cells])))


def _is_collapsed(voxels: np.ndarray) -> bool:
    """Too small a unit puts a whole skeleton into one spot, which lies in some cell."""
    whole = np.floor(voxels + _FACE_TOLERANCE)
    is_spot = len(voxels) > 1 and bool((np.ptp(whole, axis=0) < (1, 8, 8)).all())
    return is_spot or len(np.unique(whole, axis=0)) < len(voxels) / 5

"""Placing traced skeletons in the volume. The images say whether a file is read rightly.

A tracer puts nodes near the middle of a cell, and a wrong reading puts them anywhere. Each reading
is scored by the log of the odds between those two, less what it costs to assume it. One small
skeleton tells little, so the files of a folder, which are mostly saved alike, speak for each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd
from scipy.special import logsumexp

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
_SAMPLED_NODES, _SAMPLED_SKELETONS = 32, 8
_FIELD_NM = 700
_APART_NM = 50
_WIDEST_CORE_NM = 100
# How readily a pixel is taken on a membrane, beside one, and in the core of a cell: by a careful
# tracer, by a quick one, and in a neurite that is too thin for the network to see its inside.
_PREFERENCES = np.array([[0.05, 0.25, 1], [0.15, 0.9, 1], [1, 1, 1]])
_KIND_SHARES = np.array([0.3, 0.6, 0.1])
_OTHER_UNIT, _OTHER_AXES = 2, 4
_CLEAR, _MOST_SUPPORT, _CERTAIN = 2, 7, 8
_AGAINST = -4


class _Reading(NamedTuple):
    cost: float
    columns: list[str]
    scale: np.ndarray
    shift: np.ndarray
    is_upside_down: bool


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
    placers = [_Placer(each, unit_nm, origin_nm, anchorage, images) for each in tracings]
    peers = placers[:: len(placers) // _SAMPLED_SKELETONS + 1]
    placed = [placer.voxels(peers) for placer in progress(placers, "skeletons", len(tracings))]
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


@dataclass(eq=False)
class _Placer:
    tracing: Tracing
    unit_nm: float | None
    origin_nm: Sequence[float]
    anchorage: Anchorage
    images: Volume
    _known_odds: dict[str, float] = field(default_factory=dict)

    def voxels(self, peers: Sequence["_Placer"]) -> np.ndarray:
        words, path = self._best_reading(peers), self.tracing.path
        if words:
            note("%s: is read %s, because only so does it stay within cells.", path, words)
        voxels = self._carried(self._voxels_by(words))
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

    def _best_reading(self, peers: Sequence["_Placer"]) -> str:
        def odds(words: str) -> float:
            others = (peer._odds(words) for peer in peers if peer is not self)
            support = sum(each for each in others if np.isfinite(each))
            return self._odds(words) + float(np.clip(support, -_MOST_SUPPORT, _MOST_SUPPORT))

        if (own := odds("")) >= _CERTAIN:
            return ""
        scores = {words: odds(words) - reading.cost for words, reading in self._readings.items()}
        best, second = sorted(scores, key=lambda words: -scores[words])[:2]
        if scores[best] > scores[second] + _CLEAR and odds(best) > -_CLEAR:
            return best
        is_elsewhere = not self._is_inside(self._voxels_by("")).any()
        is_settled = self.unit_nm and np.isfinite(own)
        if is_elsewhere or is_settled or own > max(_AGAINST, scores[best] - _CLEAR):
            return ""
        raise SmartEMError(
            f"{self.tracing.path}: does not fit the images, because it does not run within cells "
            "as it stands, and no one other unit or order of its axes clearly mends that. Set "
            "proofreading.skeleton_unit_nm (1000 for micrometres), and skeleton_origin_nm if it "
            "was traced in a larger volume."
        )

    @cached_property
    def _readings(self) -> dict[str, _Reading]:
        """By the words for how each differs from what the file and the config say."""
        voxel_nm = np.take(self.images.voxel_nm, [0, 1, 1])
        stated_nm = self.tracing.unit_nm or self.unit_nm or 1
        others = {"in nanometres": 1, "in micrometres": 1000, "in voxels": voxel_nm}
        units = {"": stated_nm} | {k: v for k, v in others.items() if np.any(v != stated_nm)}
        axes = {"": "zyx", "with x and y swapped": "zxy", "in the order z, y, x": "xyz"}
        origins = {"": np.array(self.origin_nm[::-1])}
        if any(self.origin_nm):
            origins["from the volume's own corner"] = np.zeros(3)
        steps_in_z = np.diff(np.unique(self.tracing.nodes.z))
        counts_sections = len(steps_in_z) > 2 and np.median(steps_in_z) == 1
        readings = {}
        for unit, origin, order, turn in product(units, origins, axes, ("", "upside down")):
            cost = _OTHER_UNIT * (bool(unit) + bool(origin))
            cost += _OTHER_AXES * (bool(order) + bool(turn))
            cost -= _CERTAIN * (unit == "in voxels" and counts_sections)
            words = " and ".join(filter(None, (unit, origin, order, turn)))
            scale, shift = units[unit] / voxel_nm, -origins[origin] / voxel_nm
            readings[words] = _Reading(cost, list(axes[order]), scale, shift, bool(turn))
        return readings

    def _voxels_by(self, words: str) -> np.ndarray:
        """(n, 3) as z, y and x, with 0 at the corner of the volume."""
        reading = self._readings[words]
        voxels = self.tracing.nodes[reading.columns].to_numpy() * reading.scale + reading.shift
        if reading.is_upside_down:
            voxels[:, 1] = self.images.shape[1] - voxels[:, 1]
        return np.asarray(voxels)

    def _is_inside(self, voxels: np.ndarray) -> np.ndarray:
        whole = np.floor(voxels + _FACE_TOLERANCE)
        return np.asarray(((whole >= 0) & (whole < self.images.shape)).all(axis=1))

    def _odds(self, words: str) -> float:
        """Minus infinity for a reading that cannot be right."""
        if words not in self._known_odds:
            self._known_odds[words] = self._weighed(words) if words in self._readings else -np.inf
        return self._known_odds[words]

    def _weighed(self, words: str) -> float:
        voxels = self._voxels_by(words)
        if _is_collapsed(voxels) or (words and self._is_inside(voxels).mean() < 0.5):
            return -np.inf
        voxels = self._carried(voxels)
        skeletons = list(self.tracing.nodes.groupby("skeleton").indices.values())
        sampled = skeletons[:: len(skeletons) // _SAMPLED_SKELETONS + 1]
        return sum(self._odds_of_skeleton(voxels[rows]) for rows in sampled)

    def _odds_of_skeleton(self, voxels: np.ndarray) -> float:
        voxels = np.floor(voxels[self._is_inside(voxels)] + _FACE_TOLERANCE).astype(int)
        # Nodes that lie close together tell no more than one of them does.
        cell = np.array([1, *[max(_APART_NM / self.images.voxel_nm[1], 1)] * 2])
        apart = voxels[np.unique(voxels // cell, axis=0, return_index=True)[1]]
        sampled = apart[:: len(apart) // _SAMPLED_NODES + 1].tolist()
        by_kind = sum(map(self._odds_at, sampled), np.zeros(len(_KIND_SHARES)))
        return float(logsumexp(by_kind, b=_KIND_SHARES))

    def _odds_at(self, voxel: Sequence[int]) -> np.ndarray:
        (z, y, x), pixel_nm = voxel, self.images.voxel_nm[1]
        box = Box.of((1, 1), y, x).grow(max(round(_FIELD_NM / 2 / pixel_nm), 16))
        box = box.intersect(self.images.box())
        image, at = self.images.read(z, box), (y - box.top, x - box.left)
        if not image[at]:
            return np.zeros(len(_KIND_SHARES))
        zones = _zones(membranes_in(np.where(image, image, np.float32("nan")), pixel_nm), pixel_nm)
        shares = np.bincount(zones[image > 0], minlength=3) / np.count_nonzero(image)
        return np.asarray(np.log(_PREFERENCES[:, zones[at]] / (_PREFERENCES @ shares)))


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

"""Labelled stacks of sections, and random slabs of them, for the networks that see in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import fastremap
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.simulate.phantom import Phantom, Tissue
from smartem_lib.train.augment import Crop

_PHANTOM_SEED = 2000
_PHANTOM_SHAPE = (14, 512, 512)
_SKIPPED_SHARE = 0.06
_SLIP_PX = 0.6
_LARGE_SLIP_PX = 4
_MISALIGNED_SHARE = 0.08
_FOCUSED_SHARE = 0.5


class Slab(NamedTuple):
    """Each is (z, y, x) float32. A section beyond the stack's end is all 0."""

    layers: list[np.ndarray]
    labels: np.ndarray


@dataclass(frozen=True)
class TrainingStack:
    """Consecutive sections with dark membranes, or a single one."""

    layers: Sequence[np.ndarray]
    """Each (z, y, x) uint8: the images, then any maps that were made from them."""
    labels: np.ndarray
    """(z, y, x) uint16."""

    @classmethod
    def of(cls, images: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> "TrainingStack":
        ids = np.array(labels)
        if ids.max() >= 2**16:
            # Ids only tell neighbours apart, so far-off neurons may share one.
            ids = fastremap.renumber(ids)[0].astype(np.int64)
            ids = np.where(ids > 0, ids % (2**16 - 1) + 1, 0)
        return cls([np.array([standardised(image) for image in images])], ids.astype(np.uint16))

    def scaled(self, factor: float) -> "TrainingStack":
        shape = scaled_shape(self.labels.shape[1:], factor)
        return TrainingStack(
            [np.array([resize(plane, shape) for plane in layer]) for layer in self.layers],
            np.array([resize_labels(plane, shape) for plane in self.labels]),
        )

    def rows(self, rows: slice) -> "TrainingStack":
        return TrainingStack([layer[:, rows] for layer in self.layers], self.labels[:, rows])

    @cached_property
    def _marked(self) -> np.ndarray:
        return np.argwhere(self.labels[:, ::2, ::2]) * [1, 2, 2]

    def slab(
        self, offsets: Sequence[int], side_px: int, rng: np.random.Generator, focus: bool = False
    ) -> Slab:
        """With `focus`, half of all slabs hold a labelled voxel, however rare those are."""
        depth, around = len(self.labels), None
        z = int(rng.integers(depth))
        if focus and len(self._marked) and rng.random() < _FOCUSED_SHARE:
            z, *point = self._marked[rng.integers(len(self._marked))]
            around = np.array(point)
        crop = Crop.random(self.labels.shape, side_px, rng, around)
        steps = np.array(offsets)
        if rng.random() < _SKIPPED_SHARE:
            steps = steps - (steps < 0)
        # A lone section stands in for its own neighbours, displaced as those would be.
        planes = z + steps * rng.choice([-1, 1]) * (depth > 1)
        slab = np.zeros((len(self.layers) + 1, len(offsets), side_px, side_px), np.float32)
        for index, plane in enumerate(planes):
            if 0 <= plane < depth:
                is_far = depth == 1 or rng.random() < _MISALIGNED_SHARE
                cut = crop.slipped(_LARGE_SLIP_PX if is_far else _SLIP_PX, rng)
                cut = cut if offsets[index] else crop
                slab[:-1, index] = [cut(layer[plane], cv2.INTER_LINEAR) for layer in self.layers]
                slab[-1, index] = cut(self.labels[plane], cv2.INTER_NEAREST)
        return Slab(list(slab[:-1]), slab[-1])


def choose(
    stacks: Sequence[TrainingStack], rng: np.random.Generator, shares: Sequence[float] | None = None
) -> TrainingStack:
    """In proportion to `shares`, or else to their sizes."""
    weights = np.array(shares or [stack.labels.size for stack in stacks])
    return stacks[rng.choice(len(stacks), p=weights / weights.sum())]


def phantom_tissue(number: int) -> list[Tissue]:
    """Sections of a phantom that is kept for training."""
    phantom = Phantom(_PHANTOM_SEED + number, 30)
    return [phantom.tissue(z, Box.of(_PHANTOM_SHAPE)) for z in range(_PHANTOM_SHAPE[0])]

"""A mosaic's thumbnail, which is read in windows through any map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import cv2
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import (
    PointMap,
    interpolate,
    nearest,
    pixel_map,
    resize,
    scaled_shape,
)
from smartem_lib.readers.images import list_pages
from smartem_lib.store.volume import Volume, halve

_MASK_PX = 2048
_MIN_PIECE_SHARE = 0.03


def read_mask(folder: Path | None, section: str, box: Box) -> np.ndarray | None:
    """The user's mask for a montage of this shape, at a modest size."""
    page = (
        next((page for page in list_pages(folder) if page.name == section), None)
        if folder
        else None
    )
    if page is None:
        return None
    mask = page.read_labels() > 0
    if abs(np.log(mask.shape[0] / mask.shape[1] * box.shape[1] / box.shape[0])) > 0.05:
        raise SmartEMError(
            f"{page.path}: its shape {mask.shape} is out of proportion to {box.shape}. "
            f"Draw it over results/montages/{section}.png."
        )
    return (
        resize(
            mask.astype(np.float32), scaled_shape(mask.shape, min(_MASK_PX / max(mask.shape), 1))
        )
        > 0
    )


@dataclass(frozen=True)
class Thumbnail:
    """Points are in the picture's own pixels at level 0, and each level halves them."""

    volume: Volume
    usable: np.ndarray | None = None
    """A mask of any resolution over the picture."""
    z: int = 0

    def pieces(self, folds: np.ndarray | None) -> Iterator[Self]:
        """The parts that folds cut a section into. Each may have moved on its own."""
        if folds is None:
            yield self
            return
        count, labels = cv2.connectedComponents((~folds).view(np.uint8), connectivity=4)
        for label in range(1, count):
            if np.mean(labels == label) > _MIN_PIECE_SHARE:
                yield replace(self, usable=labels == label)

    @property
    def box(self) -> Box:
        return self.volume.box()

    def centre(self) -> np.ndarray:
        if self.usable is None:
            return self.box.centre
        return np.asarray(np.argwhere(self.usable).mean(0) * self.box.shape / self.usable.shape)

    def window(self, box: Box, level: int, mapping: PointMap) -> tuple[np.ndarray, np.ndarray]:
        """Resample onto a box of pixels 2 ** level wide. Also returns where there is tissue."""
        scale = 2**level
        half = (scale - 1) / 2
        positions, source = pixel_map(lambda p: (mapping(p * scale + half) - half) / scale, box)
        stored = min(level, self.volume.levels - 1)
        image = self.volume.read(self.z, Box(*(edge << level - stored for edge in source)), stored)
        for _ in range(level - stored):
            image = halve(image, is_labels=False)
        imaged = cv2.erode(image, np.ones((5, 5), np.uint8))
        valid = interpolate(imaged, positions, cv2.INTER_NEAREST) > 0
        if self.usable is not None:
            per_px = np.divide(self.usable.shape, self.box.shape) * scale
            valid &= nearest(self.usable, (positions + source.origin + 0.5) * per_px - 0.5)
        return interpolate(image.astype(np.float32), positions), valid

"""The pixels on which a network answers for a block of a volume."""

import math
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.nets.model import Model

_HALO_PX = 48


@dataclass(frozen=True)
class NetworkGrid:
    """They are fixed in the volume's frame, so blocks agree where they meet."""

    box: Box
    seen: Box
    """In the network's pixels, with all that it must see around the box."""
    scale: float
    """How many of the volume's pixels make one of the network's."""
    level: int
    """The level of the volume's pyramid that is read."""

    @classmethod
    def over(cls, box: Box, frame: Box, model: Model, scale: float, level: int = 0) -> Self:
        own, step = model.card.interface, model.card.side_multiple
        halo_px = max(_HALO_PX, own.halo_px + max(own.shrink_px) if own else 0)
        cells = _covering(box, 1 / scale).grow(halo_px).intersect(_covering(frame, 1 / scale))
        return cls(box, Box(*(step * edge for edge in _covering(cells, 1 / step))), scale, level)

    @property
    def source(self) -> Box:
        """What must be read, in the pixels of `level`."""
        return _covering(self.seen, self._step).grow(math.ceil(2 * self._step))

    @property
    def _step(self) -> float:
        return float(self.scale / 2**self.level)

    def averaged(self, plane: np.ndarray) -> np.ndarray:
        """From `source` to `seen`."""
        if self._step > 1:
            plane = cv2.GaussianBlur(plane, (0, 0), math.sqrt((self._step**2 - 1) / 12))
        return _regridded(plane, self.source, self.seen, self._step, cv2.INTER_LINEAR)

    def picked(self, plane: np.ndarray) -> np.ndarray:
        """The same, without mixing values."""
        return _regridded(plane, self.source, self.seen, self._step, cv2.INTER_NEAREST)

    def imaged(self, image: np.ndarray) -> np.ndarray:
        """A pixel that was only partly imaged does not count, or it would pass for a dark one."""
        side = math.ceil(self._step) + 1 | 1
        return self.picked(cv2.erode(image, np.ones((side, side), np.uint8))) > 0

    def over_box(self, plane: np.ndarray, method: int = cv2.INTER_LINEAR) -> np.ndarray:
        """From `seen` back to the volume's own pixels."""
        if self.scale < 1:
            plane = cv2.GaussianBlur(plane, (0, 0), math.sqrt((self.scale**-2 - 1) / 12))
        return _regridded(plane, self.seen, self.box, 1 / self.scale, method)


def _covering(box: Box, factor: float) -> Box:
    start, end = np.multiply(box[:2], factor), np.multiply(box[2:], factor)
    return Box(*np.floor(start).astype(int).tolist(), *np.ceil(end).astype(int).tolist())


def _regridded(plane: np.ndarray, source: Box, target: Box, step: float, method: int) -> np.ndarray:
    """Onto pixels that are `step` times as wide. Both grids start at the frame's corner."""
    top, left = (target.origin + 0.5) * step - 0.5 - source.origin
    matrix = np.array([[step, 0, left], [0, step, top]])
    flags = method | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(plane, matrix, target.shape[::-1], None, flags, cv2.BORDER_REPLICATE)

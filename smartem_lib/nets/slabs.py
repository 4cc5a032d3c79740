"""Networks that see a slab of aligned sections at once, and so have a 3D field of view."""

import math
from collections.abc import Callable, Sequence

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD
from smartem_lib.nets.model import Model, sigmoid

_HALO_PX = 48


def slab_input(images: np.ndarray, borders: np.ndarray | None = None) -> np.ndarray:
    """From (z, y, x) on the volumes' 8-bit scale. What was not imaged is 0, before and after."""
    imaged = images > 0
    planes = [(images - np.float32(STANDARD.mean)) / np.float32(STANDARD.contrast) * imaged]
    if borders is not None:
        planes.append((borders * np.float32(2 / 255) - 1) * imaged)
    return np.concatenate(planes, dtype=np.float32)


def predict_block(
    model: Model,
    read: Callable[[Box], Sequence[np.ndarray]],
    box: Box,
    frame: Box,
    pixel_nm: float,
    outputs: int,
    finish: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The first `outputs` probabilities over `box`, in bytes. `read` gives `slab_input`'s stacks.

    The network's own pixels are fixed in `frame`, so blocks agree where they meet. All work but
    the two resamplings is done on those pixels, and so is `finish`, which takes probabilities.
    """
    scale, step = model.card.pixel_nm / pixel_nm, model.card.side_multiple
    own = model.card.interface
    halo_px = max(_HALO_PX, own.halo_px + max(own.shrink_px) if own else 0)
    cells = _covering(box, 1 / scale).grow(halo_px).intersect(_covering(frame, 1 / scale))
    seen = Box(*(step * edge for edge in _covering(cells, 1 / step)))
    source = _covering(seen, scale).grow(math.ceil(2 * scale))
    stacks = read(source)
    planes = slab_input(*(_regridded(stack, source, seen, scale) for stack in stacks))
    # A pixel that was only partly imaged would pass for a dark one.
    rims = np.array(
        [
            cv2.erode(image, np.ones((math.ceil(scale) + 1 | 1,) * 2, np.uint8))
            for image in stacks[0]
        ]
    )
    planes *= np.tile(
        _regridded(rims, source, seen, scale, is_smoothed=False) > 0, (len(stacks), 1, 1)
    )
    maps = sigmoid(model(planes)[:outputs])
    maps = np.rint(255 * (finish(maps) if finish else maps)).astype(np.uint8)
    return _regridded(maps, seen, box, 1 / scale)


def _covering(box: Box, factor: float) -> Box:
    start, end = np.multiply(box[:2], factor), np.multiply(box[2:], factor)
    return Box(*np.floor(start).astype(int).tolist(), *np.ceil(end).astype(int).tolist())


def _regridded(
    planes: np.ndarray, source: Box, target: Box, scale: float, is_smoothed: bool = True
) -> np.ndarray:
    """Bytes onto pixels that are `scale` times as wide. Both grids start at the frame's corner."""
    top, left = (target.origin + 0.5) * scale - 0.5 - source.origin
    matrix = np.array([[scale, 0, left], [0, scale, top]])
    flags = (cv2.INTER_LINEAR if is_smoothed else cv2.INTER_NEAREST) | cv2.WARP_INVERSE_MAP
    result = np.empty((len(planes), *target.shape), np.uint8)
    for plane, into in zip(planes, result, strict=True):
        if scale > 1 and is_smoothed:
            plane = cv2.GaussianBlur(plane, (0, 0), math.sqrt((scale**2 - 1) / 12))
        cv2.warpAffine(plane, matrix, target.shape[::-1], into, flags, cv2.BORDER_REPLICATE)
    return result

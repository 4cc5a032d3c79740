"""Resampling of images through smooth maps."""

from collections.abc import Callable

import cv2
import numpy as np

from smartem_lib.core.geometry import Box

PointMap = Callable[[np.ndarray], np.ndarray]

NODE_SPACING_PX = 16


def nodes_over(box: Box) -> tuple[np.ndarray, Box]:
    """Points a few pixels apart that enclose `box`, and the pixels that `densify` then gives.

    The nodes are fixed in the frame, so what a pixel gets does not depend on `box`.
    """
    step = NODE_SPACING_PX
    cells = Box(
        box.top // step - 1, box.left // step - 1, box.bottom // step + 2, box.right // step + 2
    )
    return cells.lattice(*cells.shape) * step + (step - 1) / 2, Box(
        *(step * edge for edge in cells)
    )


def densify(at_nodes: np.ndarray) -> np.ndarray:
    step = NODE_SPACING_PX
    return cv2.resize(
        at_nodes.astype(np.float32), None, fx=step, fy=step, interpolation=cv2.INTER_LINEAR
    )


def pixel_map(mapping: PointMap, box: Box) -> tuple[np.ndarray, Box]:
    """Evaluate a smooth map at every pixel of `box`, by interpolating it between nodes.

    Returns (y, x, 2) float32 positions within the source box, and that box. Being relative to it
    keeps them precise in float32, and inside OpenCV's limit of 32,767, anywhere in a large frame.
    """
    nodes, covered = nodes_over(box)
    mapped = mapping(nodes)
    source = Box.around(mapped)
    return densify(mapped - source.origin)[box.within(covered)], source


def interpolate(
    image: np.ndarray, positions: np.ndarray, method: int = cv2.INTER_CUBIC
) -> np.ndarray:
    """Sample `image` at (y, x, 2) positions. Beyond its edge, the edge is repeated."""
    y, x = cv2.split(positions)
    return cv2.remap(image, x, y, method, borderMode=cv2.BORDER_REPLICATE)


def movable(ids: np.ndarray) -> np.ndarray:
    """OpenCV resamples no wide integers, but it moves the same bits unchanged as floats."""
    return ids.view(f"f{ids.itemsize}") if ids.itemsize > 2 else ids


def nearest(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Sample an array of any type without mixing its values."""
    y = np.clip(positions[..., 0] + 0.5, 0, labels.shape[0] - 1).astype(np.intp)
    x = np.clip(positions[..., 1] + 0.5, 0, labels.shape[1] - 1).astype(np.intp)
    sampled: np.ndarray = labels.take(y * labels.shape[1] + x)
    return sampled


def resize(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Average when shrinking, interpolate when enlarging."""
    if image.shape == tuple(shape):
        return image
    method = cv2.INTER_AREA if shape[0] < image.shape[0] else cv2.INTER_LINEAR
    return cv2.resize(image, (shape[1], shape[0]), interpolation=method)


def resize_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if labels.shape == tuple(shape):
        return labels
    rows, columns = (
        ((np.arange(new) + 0.5) * old / new).astype(np.intp)
        for old, new in zip(labels.shape, shape, strict=True)
    )
    resized: np.ndarray = labels.take(rows, 0).take(columns, 1)
    return resized


def scaled_shape(shape: tuple[int, ...], factor: float) -> tuple[int, int]:
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)


def turned(image: np.ndarray, degrees: float, method: int = cv2.INTER_CUBIC) -> np.ndarray:
    """About its middle, as floats. Its mirror image fills the corners."""
    turn = cv2.getRotationMatrix2D(Box.of(image.shape).centre[::-1].tolist(), degrees, 1)
    values = image.astype(np.float32, copy=False)
    return cv2.warpAffine(values, turn, image.shape[::-1], None, method, cv2.BORDER_REFLECT)


def shifted(image: np.ndarray, down: int, right: int) -> np.ndarray:
    """Move an image by whole pixels, filling with zeros."""
    frame = Box.of(image.shape)
    kept = frame.shift(down, right).intersect(frame)
    moved = np.zeros_like(image)
    if kept.area:
        moved[kept.slices] = image[kept.shift(-down, -right).slices]
    return moved

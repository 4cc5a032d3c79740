"""Covering a mask with few rectangles that never overlap."""

import cv2
import numpy as np

from smartem_lib.core.geometry import Box

# A cut must spare this many cells to be worth one more grab.
_MIN_SAVING_CELLS = 12


def cover(wanted: np.ndarray, allowed: np.ndarray, grab_cells: float = 0) -> list[Box]:
    """Disjoint boxes of allowed cells, which hold every wanted one among those.

    One more grab takes as long as `grab_cells` cells. If that is given, separate patches share a
    box unless parting them spares more.
    """
    patches = allowed if grab_cells else wanted & allowed
    count, labels, stats, _ = cv2.connectedComponentsWithStats(patches.view(np.uint8))
    covered = np.zeros_like(wanted)
    for label in range(1, count):
        left, top, width, height = stats[label, :4].tolist()
        bounds = Box.of((height, width), top, left)
        inside = (labels[bounds.slices] == label) & wanted[bounds.slices]
        for box in _hugging(inside, max(grab_cells, _MIN_SAVING_CELLS)) if inside.any() else ():
            covered[box.shift(top, left).slices] = True
    return _partition(covered & allowed)


def as_mask(boxes: list[Box] | tuple[Box, ...], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for box in boxes:
        mask[box.slices] = True
    return mask


def _hugging(mask: np.ndarray, saving_cells: float) -> list[Box]:
    """The bounding box, cut in two again and again while that spares enough."""
    bounds = Box.around_mask(mask)
    inside = mask[bounds.slices]
    options = [
        (area, axis, cut)
        for axis, rows in enumerate((inside, inside.T))
        for cut, area in enumerate(
            _leading_areas(rows)[:-1] + _leading_areas(rows[::-1])[-2::-1], 1
        )
    ]
    if not options or bounds.area - min(options)[0] < saving_cells:
        return [bounds]
    _, axis, cut = min(options)
    starts = bounds.origin, bounds.origin + cut * np.eye(2, dtype=int)[axis]
    return [
        box.shift(*start)
        for part, start in zip(np.split(inside, [cut], axis), starts, strict=True)
        for box in _hugging(part, saving_cells)
    ]


def _leading_areas(rows: np.ndarray) -> np.ndarray:
    """The area of the box around the first 1, 2, ... rows."""
    columns = np.arange(rows.shape[1])
    first = np.minimum.accumulate(np.where(rows, columns, len(columns)).min(axis=1))
    last = np.maximum.accumulate(np.where(rows, columns, -1).max(axis=1))
    height = np.maximum.accumulate(np.arange(1, len(rows) + 1) * rows.any(axis=1))
    return np.asarray((last - first + 1) * height)


def _partition(mask: np.ndarray) -> list[Box]:
    """Runs that repeat from row to row make one box."""
    boxes, tops = [], dict[tuple[int, int], int]()
    for y, row in enumerate(np.pad(mask, ((0, 1), (1, 1)))):
        edges = np.flatnonzero(row[1:] != row[:-1]).tolist()
        runs = {run: tops.pop(run, y) for run in zip(edges[::2], edges[1::2], strict=True)}
        boxes += [Box(top, left, y, right) for (left, right), top in tops.items()]
        tops = runs
    return boxes

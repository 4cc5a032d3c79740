"""Grabbing rectangles, or the whole frame, where that is quicker than sending a mask."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.acquire.policy import Policy, Request, Scanned, study
from smartem_lib.acquire.rectangles import as_mask, cover
from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.geometry import Box
from smartem_lib.microscope.ways import box_around, pattern_seconds

_CELL_PX = 32


@dataclass(frozen=True)
class GrabbingPolicy:
    """Asks for what `policy` does, and for the tissue around it where that saves time."""

    policy: Policy
    overheads: Overheads

    def study(self, previous: Scanned) -> None:
        study(self.policy, previous)

    def next_rescan(self, scanned: Scanned) -> Request | None:
        request = self.policy.next_rescan(scanned)
        return request if not request or request.boxes else quickest_way(request, self.overheads)


def quickest_way(request: Request, overheads: Overheads) -> Request:
    mask, dwell_s = request.mask, request.dwell_ns * 1e-9
    if not mask.any():
        return request

    def seconds(boxes: list[Box]) -> float:
        return sum(overheads.frame_seconds(box.area) + box.area * dwell_s for box in boxes)

    cell_s = _CELL_PX**2 * (dwell_s + overheads.frame_ns_per_px * 1e-9)
    boxes = min([box_around(mask)], _rectangles(mask, overheads.frame_s / cell_s), key=seconds)
    pattern_s = min(pattern_seconds(mask, overheads).values()) + np.count_nonzero(mask) * dwell_s
    if pattern_s <= seconds(boxes):
        return request
    return Request(as_mask(boxes, mask.shape), request.dwell_ns, tuple(boxes))


def _rectangles(mask: np.ndarray, grab_cells: float) -> list[Box]:
    rows, columns = (math.ceil(side / _CELL_PX) for side in mask.shape)
    below, beside = rows * _CELL_PX - mask.shape[0], columns * _CELL_PX - mask.shape[1]
    whole = cv2.copyMakeBorder(mask.view(np.uint8), 0, below, 0, beside, cv2.BORDER_CONSTANT)
    wanted = np.asarray(whole.reshape(rows, _CELL_PX, columns, _CELL_PX).any(axis=(1, 3)))
    return [
        Box(*(edge * _CELL_PX for edge in box)).intersect(Box.of(mask.shape))
        for box in cover(wanted, np.ones_like(wanted), grab_cells)
    ]

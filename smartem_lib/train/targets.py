"""Training targets made from label images."""

import cv2
import numpy as np

from smartem_lib.evaluate.vi import near_edges

_DEPTH_SCALE_PX = 16


def border_targets(labels: np.ndarray) -> np.ndarray:
    """Border and depth below the nearest border, as (2, y, x) uint8.

    A gap in a membrane costs few border pixels but much depth, so learning depth closes gaps.
    """
    inside = ~near_edges(labels) & (labels != 0)
    distance = cv2.distanceTransform(inside.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    planes = np.stack([~inside, np.tanh(distance / _DEPTH_SCALE_PX)])
    return np.rint(255 * planes).astype(np.uint8)

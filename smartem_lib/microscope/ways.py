"""Which pattern sends a mask to the beam soonest."""

import cv2
import numpy as np

from smartem_lib.config.acquisition import Overheads, Pattern
from smartem_lib.core.geometry import Box

# The limit of AutoScript's streams is not known. One writer of stream files stops here.
MAX_STREAM_POINTS = 8_000_000


def box_around(mask: np.ndarray) -> Box:
    left, top, width, height = cv2.boundingRect(np.ascontiguousarray(mask).view(np.uint8))
    return Box.of((height, width), top, left)


def pattern_seconds(mask: np.ndarray, overheads: Overheads) -> dict[Pattern, float]:
    """Beyond beam time, for each pattern that may be used."""
    points = int(np.count_nonzero(mask))
    seconds = overheads.pattern_seconds(mask.size, box_around(mask).area, points)
    if not points:
        return {"bitmap": seconds["bitmap"]}
    if points > MAX_STREAM_POINTS:
        seconds.pop("stream", None)
    return seconds


def quickest_pattern(mask: np.ndarray, overheads: Overheads) -> Pattern:
    seconds = pattern_seconds(mask, overheads)
    return min(seconds, key=seconds.__getitem__)

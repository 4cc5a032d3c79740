"""The offset between a scan and its rescan, which use different scan generators."""

from collections.abc import Iterable
from itertools import product

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.stripes import without_stripes

Offset = tuple[int, int]

_MAX_SAMPLES = 20_000
_ROUGH_SAMPLES = 4000
_SHORTLIST = 21
_MIN_SAMPLES = 400
_MIN_SIGNIFICANCE = 8.0
_BLURRED_AREA_PX = 2 * np.pi


def measure_offset(
    image: np.ndarray, values: np.ndarray, mask: np.ndarray, max_px: int
) -> Offset | None:
    """The whole-pixel (down, right) at which `values[mask]` best correlates with `image`.

    None if the rescan is too small or too blank to tell. Whole pixels spare both scans the
    interpolation that would change their noise.
    """
    if max_px == 0:
        return 0, 0
    inner = Box.of(mask.shape).grow(-max_px)
    usable = np.zeros_like(mask)
    usable[inner.slices] = mask[inner.slices]
    samples = np.flatnonzero(usable)
    samples = samples[:: len(samples) // _MAX_SAMPLES + 1]
    if len(samples) < _MIN_SAMPLES:
        return None
    reach = range(-max_px, max_px + 1)

    def correlations(at: np.ndarray, offsets: Iterable[Offset]) -> dict[Offset, float]:
        rescanned = _standardised(values.take(at))
        return {
            (down, right): rescanned @ _standardised(image.take(at + down * mask.shape[1] + right))
            for down, right in offsets
        }

    # The beam waits for this, so a few samples pick the offsets that deserve them all.
    rough = correlations(samples[:: len(samples) // _ROUGH_SAMPLES + 1], product(reach, reach))
    scores = correlations(samples, sorted(rough, key=rough.__getitem__)[-_SHORTLIST:])
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] * np.sqrt(len(samples)) > _MIN_SIGNIFICANCE else None


def measure_drift(image: np.ndarray, other: np.ndarray, max_px: int) -> Offset | None:
    """The same for a whole second scan.

    It takes every pixel, because a sample errs by one in heavy noise, which would pass for noise.
    """
    max_px = min(max_px, min(image.shape) // 4)
    first, second = (cv2.GaussianBlur(without_stripes(own), (0, 0), 1) for own in (image, other))
    inner = second[Box.of(second.shape).grow(-max_px).slices]
    scores = cv2.matchTemplate(first - first.mean(), inner - inner.mean(), cv2.TM_CCORR_NORMED)
    down, right = np.unravel_index(scores.argmax(), scores.shape)
    is_clear = scores.max() * np.sqrt(inner.size / _BLURRED_AREA_PX) > _MIN_SIGNIFICANCE
    return (int(down) - max_px, int(right) - max_px) if is_clear else None


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = np.subtract(values, values.mean(), dtype=np.float32)
    return np.asarray(centred / (np.sqrt(centred @ centred) or 1))

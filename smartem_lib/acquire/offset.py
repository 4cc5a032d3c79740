"""The offset between a scan and its rescan, which use different scan generators."""

from itertools import product

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    reach = np.arange(-max_px, max_px + 1)
    offsets = np.array(list(product(reach, reach)))
    centred = np.subtract(image, image.take(samples).mean(), dtype=np.float32)
    # The beam waits for this, so a few samples pick the offsets that deserve them all.
    few = samples[:: len(samples) // _ROUGH_SAMPLES + 1]
    top, left = np.divmod(few, mask.shape[1]) - np.array(max_px)
    around = sliding_window_view(centred, (len(reach), len(reach)))[top, left]
    rough = _correlations(values.take(few), around.reshape(len(few), -1).T)
    offsets = offsets[np.argsort(rough, kind="stable")[-_SHORTLIST:]]
    moved = centred.take(samples + (offsets @ [mask.shape[1], 1])[:, None])
    scores = _correlations(values.take(samples), moved)
    down, right = offsets[scores.argmax()].tolist()
    return (down, right) if scores.max() * np.sqrt(len(samples)) > _MIN_SIGNIFICANCE else None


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


def _correlations(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With each of the rows, whose means lie near 0."""
    centred = np.subtract(values, values.mean(), dtype=np.float32)
    spreads = np.einsum("ij,ij->i", rows, rows) - rows.sum(axis=1) ** 2 / len(values)
    scales = np.sqrt(spreads.clip(0)) * np.sqrt(centred @ centred)
    return np.asarray(rows @ centred / np.where(scales > 0, scales, np.inf))

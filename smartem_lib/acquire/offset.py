"""The offset between a scan and its rescan, which use different scan generators."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from smartem_lib.core.geometry import Box

Offset = tuple[int, int]

_MAX_SAMPLES = 20_000
_ROUGH_SAMPLES = 4000
_SHORTLIST = 21
_MIN_SAMPLES = 400
_MIN_SIGNIFICANCE = 8.0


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


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = np.subtract(values, values.mean(), dtype=np.float32)
    return np.asarray(centred / (np.sqrt(centred @ centred) or 1))

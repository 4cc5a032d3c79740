"""Where one tile lies against another, when nothing but their pixels is to be trusted."""

import cv2
import numpy as np
from scipy import fft

from smartem_lib.core.levels import binned
from smartem_lib.register.filters import band_pass

_MOST_CELLS = 640
_SIGMA_PX = 1.0
_LEAST_STEP = 0.3
_MOST_SIDEWAYS = 0.3
_LEAST_OVERLAP_CELLS = 5
_SIGNIFICANCE = 6.0


def binning_for(shape: tuple[int, ...]) -> int:
    return max(-(-max(shape) // _MOST_CELLS), 1)


def texture(image: np.ndarray, binning: int) -> np.ndarray:
    """What `displacement` compares. NaN is no tissue."""
    cells = binned(image, binning)
    filtered = band_pass(cells, _SIGMA_PX, np.isfinite(cells))
    # Lines of the scan, and the tile's own rim, look alike in every tile.
    filtered -= filtered.mean(axis=0)
    filtered -= filtered.mean(axis=1, keepdims=True)
    return np.asarray(cv2.copyMakeBorder(filtered[1:-1, 1:-1], 1, 1, 1, 1, cv2.BORDER_CONSTANT))


def displacement(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The second one's corner from the first one's, in cells, if they overlap along any side."""
    size = [fft.next_fast_len(a + b) for a, b in zip(first.shape, second.shape, strict=True)]

    def correlate(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.asarray(fft.irfft2(fft.rfft2(ours, size) * fft.rfft2(theirs, size).conj(), size))

    # Over the root of the summed squares, chance scores alike at every size of overlap.
    chance = correlate(first**2, second**2)
    scores = correlate(first, second) / np.sqrt(np.maximum(chance, 1e-4 * chance.max()) + 1e-30)
    shifts = [
        np.where(np.arange(n) < own, np.arange(n), np.arange(n) - n)
        for n, own in zip(size, first.shape, strict=True)
    ]
    shares = [np.abs(shift) / side for shift, side in zip(shifts, first.shape, strict=True)]
    overlap = [
        np.minimum(ours, shift + theirs) - np.maximum(shift, 0) >= _LEAST_OVERLAP_CELLS
        for shift, ours, theirs in zip(shifts, first.shape, second.shape, strict=True)
    ]
    beside = np.outer(shares[0] < _MOST_SIDEWAYS, (shares[1] > _LEAST_STEP) & overlap[1])
    above = np.outer((shares[0] > _LEAST_STEP) & overlap[0], shares[1] < _MOST_SIDEWAYS)
    allowed = beside | above
    y, x = np.unravel_index(np.where(allowed, scores, -np.inf).argmax(), scores.shape)
    is_clear = scores[y, x] > _SIGNIFICANCE * scores[allowed].std() > 0
    return np.array([shifts[0][y], shifts[1][x]]) if is_clear else None

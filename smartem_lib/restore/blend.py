"""How much of the scan itself belongs in the homogenized image, at each scale of detail.

The network smooths away texture that it has never learned from. So the image is a weighted sum of
bands of its guess and of the scan, of which any blur is a special case. The weights minimise
Stein's unbiased estimate of the error, which needs the scan's noise but no clean image.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise

import cv2
import numpy as np

from smartem_lib.core.resample import turned

_SIGMAS_PX = (0.7, 1.4, 3)
HALO_PX = 12
_PROBE_SHARE = 0.3
_PROBE_SEED = 2**40 + 1  # No simulated scan may have drawn the same noise.
# The volume is resampled, which blurs its noise a little.
_TURN_DEG = 2
_FINEST = np.array([1, -4, 6, -4, 1], np.float32)
_EVERY_OTHER = np.array([1, 0, -1], np.float32)
_LEAST_CORRELATION, _MOST_CORRELATION = 0.15, 0.7

Guess = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The network's answer to an image and its dwells."""


def _bands(image: np.ndarray) -> list[np.ndarray]:
    """They add up to the image. The last is what remains after the widest blur."""
    blurs = [image, *(cv2.GaussianBlur(image, (0, 0), sigma) for sigma in _SIGMAS_PX)]
    return [*(finer - coarser for finer, coarser in pairwise(blurs)), blurs[-1]]


def _corrections(scan: np.ndarray, guess: np.ndarray) -> list[np.ndarray]:
    return [*_bands(scan - guess), *_bands(guess)[:-1]]


def blended(scan: np.ndarray, guess: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The guess plus its weighted `_corrections`. Blurring is linear, so each blur is made once."""
    if not len(weights):
        return guess
    bands = len(_SIGMAS_PX) + 1
    of_change, of_guess = (
        np.diff(own, prepend=0) for own in (weights[:bands], [*weights[bands:], 0])
    )
    image, change = guess.copy(), scan - guess
    for sigma, first, second in zip((0, *_SIGMAS_PX), of_change, of_guess, strict=True):
        mixed = cv2.addWeighted(change, first, guess, second, 0)
        image += cv2.GaussianBlur(mixed, (0, 0), sigma) if sigma else mixed
    return image


def fitted_weights(crops: Iterable[tuple[np.ndarray, np.ndarray]], guess: Guess) -> np.ndarray:
    """From parts of raw tiles, each with its dwells. Without any, the guess stays as it is."""
    products, gains, inner = [], [], np.s_[HALO_PX:-HALO_PX, HALO_PX:-HALO_PX]
    for raw, raw_dwell_ns in crops:
        scan, probe = (turned(each, _TURN_DEG) for each in (raw, _like_noise(raw, raw_dwell_ns)))
        dwell_ns = turned(raw_dwell_ns, _TURN_DEG, cv2.INTER_NEAREST)
        answer = guess(scan, dwell_ns)
        response = (guess(scan + _PROBE_SHARE * probe, dwell_ns) - answer) / _PROBE_SHARE
        of_scan, of_noise = (
            np.array([each[inner].ravel() for each in _corrections(*pair)], float)
            for pair in ((scan, answer), (probe, response))
        )
        products.append(of_scan @ of_scan.T)
        gains.append(of_scan @ (scan - answer)[inner].ravel() - of_noise @ probe[inner].ravel())
    if not products:
        return np.empty(0)
    return np.linalg.lstsq(np.sum(products, axis=0), np.sum(gains, axis=0))[0]


def _like_noise(image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
    """Other noise of the image's kind. A slow detector smears it along the scan line."""
    along_x, along_y = (_neighbour_correlation(each) for each in (image, image.T))
    noise = np.random.default_rng(_PROBE_SEED).standard_normal(image.shape, np.float32)
    across = _FINEST
    # Tissue looks the same in both directions, so the difference is the detector's.
    if (correlation := min(along_x - along_y, _MOST_CORRELATION)) > _LEAST_CORRELATION:
        lag = (1 - np.sqrt(1 - 2 * correlation**2)) / (2 * correlation)
        noise[:] = cv2.filter2D(noise, -1, np.array([[lag, 1, lag]], np.float32))
        across = _EVERY_OTHER  # It passes what the smear leaves as it is.
    noise /= np.sqrt(dwell_ns)
    grain, own = (
        np.abs(cv2.sepFilter2D(each, -1, across, _FINEST)).mean() for each in (image, noise)
    )
    return np.asarray(noise * (grain / own))


def _neighbour_correlation(image: np.ndarray) -> float:
    """Within rows, of what changes so fast from row to row that it is mostly noise."""
    grain = cv2.filter2D(image, -1, _FINEST[:, None])
    grain -= grain.mean(axis=1, keepdims=True)
    return float(np.mean(grain[:, 1:] * grain[:, :-1]) / (np.mean(grain**2) or 1))

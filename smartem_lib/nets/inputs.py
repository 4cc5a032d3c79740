"""What the image networks see: the image and its noise, both in units of the image's contrast."""

import cv2
import numpy as np

from smartem_lib.core.levels import Levels

_NOISE_BAND_ROWS = 16
_MAX_NOISE_BANDS = 16
# Immerkaer's operator (CVIU 64:300, 1996), scaled so that its mean magnitude is the noise.
NOISE_KERNEL = np.outer([1, -2, 1], [1, -2, 1]).astype(np.float32) * np.float32(1.2533 / 6)


CORRELATED_NOISE_LAG_PX = 2
"""Neighbouring pixels share much of a correlated noise, so their differences miss it."""


def stretched(image: np.ndarray) -> np.ndarray:
    """To the full 8-bit range, as a microscope's auto contrast does."""
    low, high = np.nanpercentile(image[::3, ::3], [0.1, 99.9])
    scaled = (image - low) * (255 / (high - low or 1))
    return np.nan_to_num(scaled.clip(0, 255), nan=128).astype(np.uint8)


def equalised(image: np.ndarray) -> np.ndarray:
    """CLAHE with the paper's clip limit of 3, on an 8 x 8 grid."""
    return cv2.createCLAHE(3.0, (8, 8)).apply(stretched(image)).astype(np.float32)


def network_input(
    image: np.ndarray, dwell_ns: np.ndarray | None, levels: Levels, noise_lag_px: int = 1
) -> np.ndarray:
    """Stack the normalised image and its noise level as (2, y, x).

    Only ratios within `dwell_ns` are used. The noise itself is measured, because the noise at a
    given dwell differs between microscopes. It is measured between pixels `noise_lag_px` apart.
    NaN in the image stands for no tissue, and both planes are 0 there, as beyond its edge.
    """
    planes = np.empty((2, *image.shape), np.float32)
    normalised, noise = planes
    np.subtract(image, np.float32(levels.mean), out=normalised)
    normalised *= np.float32(1 / levels.contrast)
    if dwell_ns is None:
        noise[:] = 1
    else:
        np.divide(1, np.sqrt(dwell_ns, dtype=np.float32), out=noise)
    if np.isnan(normalised.min()):
        planes[:, np.isnan(normalised)] = 0
    noise *= noise_factor(planes, noise_lag_px)
    return planes


def noise_factor(planes: np.ndarray, lag_px: int = 1) -> float:
    """How much noise the first of two planes has, where the second is 1."""
    image, noise = planes
    step = max(_NOISE_BAND_ROWS, len(image) // _MAX_NOISE_BANDS)
    bands = [slice(top, top + _NOISE_BAND_ROWS) for top in range(0, len(image), step)]
    kernel = np.zeros((2 * lag_px + 1,) * 2, np.float32)
    kernel[::lag_px, ::lag_px] = NOISE_KERNEL
    measured = sum(np.abs(cv2.filter2D(image[band], -1, kernel)).sum() for band in bands)
    return float(measured / (sum(noise[band].sum() for band in bands) or 1))

"""Brightness and contrast, measured from the image itself."""

from typing import NamedTuple

import cv2
import numpy as np

_BIN_PX = 4


class Levels(NamedTuple):
    """In the image's own counts."""

    mean: float
    contrast: float


STANDARD = Levels(mean=135.0, contrast=35.0)
"""On the 8-bit scale: about those of the mouse cortex images, on which the noise scale rests."""


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """Means of `factor` x `factor` pixels, as float32. Leftover rows and columns are dropped."""
    factor = min(factor, *image.shape)
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    whole = image[: rows * factor, : columns * factor].astype(np.float32, copy=False)
    return cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)


def measure_levels(image: np.ndarray) -> Levels:
    """Measured after binning, so that noise hardly counts as contrast. NaN is passed over."""
    cells = binned(image, _BIN_PX)
    mean, contrast = cv2.meanStdDev(cells, mask=np.isfinite(cells).view(np.uint8))
    return Levels(float(mean[0, 0]), float(contrast[0, 0]) or 1.0)


def standardised(image: np.ndarray) -> np.ndarray:
    """At the standard levels, in 8 bits."""
    levels = measure_levels(image)
    scaled = (image.astype(np.float32) - levels.mean) * (STANDARD.contrast / levels.contrast)
    return np.clip(np.rint(scaled + STANDARD.mean), 0, 255).astype(np.uint8)


def to_8bit_scale(image: np.ndarray) -> np.ndarray:
    """8-bit images stay as they are. Others get the standard levels, whatever their gain."""
    return image if image.dtype == np.uint8 else standardised(image)

"""Is a scan worth keeping?"""

from itertools import product

import numpy as np

from smartem_lib.config.acquisition import Faults
from smartem_lib.core.stripes import without_stripes

_FINE_NM, _COARSE_NM = 10, 30
_ROW_STEP = 3
_CORNERS_ACROSS = 5
_LEAST_CORNER_SHARE = 0.75
_MIN_SIGNAL_SHARE = 0.015


def _covariances(scan: np.ndarray, lags_px: list[int]) -> list[float]:
    """Between rows, because noise is often correlated along the scan line."""
    mean, last = np.float32(scan[::_ROW_STEP].mean()), len(scan) - max(lags_px)
    rows = scan[:last:_ROW_STEP] - mean
    return [float(np.mean(rows * (scan[lag : last + lag : _ROW_STEP] - mean))) for lag in lags_px]


def find_defect(scan: np.ndarray, pixel_nm: float, limits: Faults) -> str | None:
    """`saturated`, `blank`, `blurred` or None. Noise does not count as detail."""
    sample = scan[::_ROW_STEP]
    clipped = np.mean((sample == 0) | (sample == np.iinfo(scan.dtype).max))
    if clipped > limits.max_saturated and sample.max() > 0:
        return "saturated"
    if np.ptp(sample) == 0 or (sharpness := _sharpness(without_stripes(scan), pixel_nm)) is None:
        return "blank"
    return "blurred" if limits.min_sharpness and sharpness < limits.min_sharpness else None


def _sharpness(image: np.ndarray, pixel_nm: float) -> float | None:
    """None if it shows nothing but noise."""
    fine_px = max(round(_FINE_NM / pixel_nm), 1)
    coarse_px = max(round(_COARSE_NM / pixel_nm), fine_px + 1)
    variance, fine, coarse = _covariances(image, [0, fine_px, coarse_px])
    return 1 - coarse / fine if fine > _MIN_SIGNAL_SHARE * variance else None


def is_sharp_to_its_corners(scan: np.ndarray, pixel_nm: float) -> bool:
    """Against its middle. A corner without tissue cannot show that."""
    image, (rows, columns) = without_stripes(scan), (side // _CORNERS_ACROSS for side in scan.shape)
    middle = _sharpness(image[rows:-rows, columns:-columns], pixel_nm)
    corners = product((np.s_[:rows], np.s_[-rows:]), (np.s_[:columns], np.s_[-columns:]))
    least = min(_sharpness(image[corner], pixel_nm) or 0 for corner in corners)
    return middle is not None and least >= _LEAST_CORNER_SHARE * middle

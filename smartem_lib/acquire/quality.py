"""Is a scan worth keeping?"""

import numpy as np

from smartem_lib.config.acquisition import Faults

_FINE_NM, _COARSE_NM = 10, 30
_ROW_STEP = 3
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
    fine_px = max(round(_FINE_NM / pixel_nm), 1)
    coarse_px = max(round(_COARSE_NM / pixel_nm), fine_px + 1)
    variance, fine, coarse = _covariances(scan, [0, fine_px, coarse_px])
    if fine <= _MIN_SIGNAL_SHARE * variance or np.ptp(sample) == 0:
        return "blank"
    if limits.min_sharpness and 1 - coarse / fine < limits.min_sharpness:
        return "blurred"
    return None

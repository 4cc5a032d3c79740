"""Detector noise as a function of dwell time, for the simulator, training and benchmarks."""

from typing import Literal

import cv2
import numpy as np

NoiseKind = Literal["white", "signal", "correlated"]

BENCHMARK_NOISE = 400.0
"""Standard deviation at a dwell of 1 ns, in grey levels of the 8-bit scale."""

_MID_GREY = 128.0
_DETECTOR_LAG = np.array([[0.3, 1.0, 0.3]], np.float32) / np.sqrt(1.18, dtype=np.float32)
_RECORDED_OFFSET = 24_576.0
_RECORDED_GAIN = 64.0


def add_noise(
    clean: np.ndarray,
    dwell_ns: float,
    rng: np.random.Generator,
    kind: NoiseKind = "white",
    level: float = BENCHMARK_NOISE,
) -> np.ndarray:
    """One scan of `clean` (8-bit scale), with fresh noise of `level / sqrt(dwell_ns)` at mid grey.

    `signal` makes the variance proportional to intensity, like shot noise. `correlated` smears
    the noise along the scan line and keeps its standard deviation, like a slow detector.
    """
    noise: np.ndarray = rng.standard_normal(clean.shape, np.float32)
    if kind == "signal":
        noise *= np.sqrt(np.maximum(clean, 1) / _MID_GREY, dtype=np.float32)
    elif kind == "correlated":
        noise = cv2.filter2D(noise, -1, _DETECTOR_LAG)
    noise *= np.float32(level / np.sqrt(dwell_ns))
    noise += clean
    return noise


def record(signal: np.ndarray) -> np.ndarray:
    """Digitise an 8-bit-scale signal to 16 bits, with headroom so that noise is not clipped."""
    counts = signal * np.float32(_RECORDED_GAIN) + np.float32(_RECORDED_OFFSET + 0.5)
    return np.clip(counts, 0, 65_535).astype(np.uint16)


def to_grey_levels(recorded: np.ndarray) -> np.ndarray:
    """Undo `record`."""
    return (recorded.astype(np.float32) - _RECORDED_OFFSET) / _RECORDED_GAIN

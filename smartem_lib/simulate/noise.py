"""Detector noise as a function of dwell time, for the simulator, training and benchmarks."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import cv2
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.levels import STANDARD, measure_levels

NoiseKind = Literal["white", "signal", "correlated"]

BENCHMARK_NOISE = 400.0
"""Standard deviation at a dwell of 1 ns, in grey levels of the 8-bit scale."""

_MID_GREY = 128.0
_GREY_GROUPS = 20
_DETECTOR_LAG = np.array([[0.3, 1.0, 0.3]], np.float32) / np.sqrt(1.18, dtype=np.float32)
_RECORDED_OFFSET = 24_576.0
_RECORDED_GAIN = 64.0


class Noise(NamedTuple):
    kind: NoiseKind = "white"
    level: float = BENCHMARK_NOISE
    slope: float = 0.0
    """The share of the standard deviation at mid grey that is proportional to intensity."""

    def factor(self, clean: np.ndarray) -> np.ndarray:
        return 1 + np.float32(self.slope / _MID_GREY) * (
            np.maximum(clean, 0) - np.float32(_MID_GREY)
        )


def add_noise(
    clean: np.ndarray,
    dwell_ns: float,
    rng: np.random.Generator,
    kind: NoiseKind = "white",
    level: float = BENCHMARK_NOISE,
    slope: float = 0.0,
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
    if slope:
        noise *= Noise(slope=slope).factor(clean)
    noise *= np.float32(level / np.sqrt(dwell_ns))
    noise += clean
    return noise


def fitted_noise(frames: Sequence[np.ndarray], dwell_ns: float) -> Noise:
    """From single scans of one field. Frames of more than 8 bits are put on the 8-bit scale."""
    stack: np.ndarray = np.array(frames, np.float32)
    if frames[0].dtype != np.uint8:
        levels = measure_levels(stack.mean(axis=0))
        stack = (stack - levels.mean) * (STANDARD.contrast / levels.contrast) + STANDARD.mean
    # The pixels around tell a pixel's true grey, without sharing its noise.
    ring = np.ones((3, 3), np.float32) / 8
    ring[1, 1] = 0
    mean, variance = stack.mean(axis=0), stack.var(axis=0, ddof=1)
    groups = np.array_split(np.argsort(cv2.filter2D(mean, -1, ring), axis=None), _GREY_GROUPS)
    grey, variances = (
        [values.take(group).mean() for group in groups] for values in (mean, variance)
    )
    if not max(variances) or np.ptp(grey) < 1:
        raise SmartEMError("The frames are blank or all the same. Give separate scans of tissue.")
    gradient, intercept = np.polyfit(grey, np.sqrt(variances), 1)
    at_mid_grey = float(gradient * _MID_GREY + intercept)
    slope = float(np.clip(gradient * _MID_GREY / at_mid_grey, 0, 1))
    return Noise("white", at_mid_grey * dwell_ns**0.5, slope)


def noise_level(frames: Sequence[tuple[float, np.ndarray]]) -> float:
    """From scans of one field, by rising dwell. It is the `level` of `add_noise`."""
    (short_ns, short), (long_ns, long) = frames[0], frames[-1]
    spread = np.std(short.astype(np.float32) - long) / measure_levels(long).contrast
    return float(spread * STANDARD.contrast / np.sqrt(1 / short_ns + 1 / long_ns))


def record(signal: np.ndarray) -> np.ndarray:
    """Digitise an 8-bit-scale signal to 16 bits, with headroom so that noise is not clipped."""
    counts = signal * np.float32(_RECORDED_GAIN) + np.float32(_RECORDED_OFFSET + 0.5)
    return np.clip(counts, 0, 65_535).astype(np.uint16)


def to_grey_levels(recorded: np.ndarray) -> np.ndarray:
    """Undo `record`."""
    return (recorded.astype(np.float32) - _RECORDED_OFFSET) / _RECORDED_GAIN

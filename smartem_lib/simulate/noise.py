"""Detector noise as a function of dwell time, for the simulator, training and benchmarks."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

import cv2
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.images import list_pages

NoiseKind = Literal["white", "signal", "correlated", "lines"]

BENCHMARK_NOISE = 400.0
"""Standard deviation at a dwell of 1 ns, in grey levels of the 8-bit scale."""

_MID_GREY = 128.0
_DETECTOR_LAG = np.array([[0.3, 1.0, 0.3]], np.float32) / np.sqrt(1.18, dtype=np.float32)
# As a real short scan is blurred beyond its long one: Gaussian widths along and across the line.
_SCAN_BLUR_PX = (0.8, 0.5)
_LINE_OFFSET_SHARE = 0.1
_RECORDED_OFFSET = 24_576.0
_RECORDED_GAIN = 64.0


class Noise(NamedTuple):
    kind: NoiseKind | Path = "white"
    """Or a folder of a real detector's frames, which are played back."""
    level: float = BENCHMARK_NOISE
    slope: float = 0.0
    """The share of the standard deviation at mid grey that is proportional to intensity."""
    floor: float = 0.0
    """A standard deviation that no dwell lessens."""

    @property
    def follows_lines(self) -> bool:
        """Then it has to be drawn for whole frames."""
        return self.kind == "lines" or isinstance(self.kind, Path)

    def factor(self, clean: np.ndarray) -> np.ndarray:
        return 1 + np.float32(self.slope / _MID_GREY) * (
            np.maximum(clean, 0) - np.float32(_MID_GREY)
        )


def add_noise(
    clean: np.ndarray,
    dwell_ns: float,
    rng: np.random.Generator,
    kind: NoiseKind | Path = "white",
    level: float = BENCHMARK_NOISE,
    slope: float = 0.0,
    floor: float = 0.0,
) -> np.ndarray:
    """One scan of `clean` (8-bit scale), with fresh noise of `level / sqrt(dwell_ns)` at mid grey.

    `signal` makes the variance proportional to intensity, like shot noise. `correlated` smears
    the noise along the scan line and keeps its standard deviation, like a slow detector. `lines`
    blurs the image along the scan line, and gives each line an offset.
    """
    if isinstance(kind, Path):
        noise = played_back(kind, clean.shape, dwell_ns, rng)
    else:
        noise = rng.standard_normal(clean.shape, np.float32)
    if kind == "signal":
        noise *= np.sqrt(np.maximum(clean, 1) / _MID_GREY, dtype=np.float32)
    elif kind == "correlated":
        noise = cv2.filter2D(noise, -1, _DETECTOR_LAG)
    elif kind == "lines":
        noise += _LINE_OFFSET_SHARE * rng.standard_normal((len(clean), 1), np.float32)
        clean = cv2.GaussianBlur(clean, (0, 0), _SCAN_BLUR_PX[0], sigmaY=_SCAN_BLUR_PX[1])
    if slope:
        noise *= Noise(slope=slope).factor(clean)
    noise *= np.float32(np.hypot(level / np.sqrt(dwell_ns), floor))
    noise += clean
    return noise


def played_back(
    folder: Path, shape: tuple[int, ...], dwell_ns: float, rng: np.random.Generator
) -> np.ndarray:
    """One of the frames whose dwell is nearest, repeated from a random corner, with variance 1."""
    dwells_ns, frames = recorded_frames(folder)
    apart = np.abs(np.log(dwells_ns / dwell_ns))
    frame = frames[rng.choice(np.flatnonzero(apart == apart.min()))]
    rows, columns = (
        (np.arange(wanted) + rng.integers(side)) % side
        for wanted, side in zip(shape, frame.shape, strict=True)
    )
    return np.asarray(frame[rows][:, columns] * np.float32(rng.choice([-1, 1])))


@lru_cache(maxsize=1)
def recorded_frames(folder: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    dwells_ns, frames = [], []
    for page in list_pages(folder):
        frame = page.read().astype(np.float32)
        if not (named := re.search(r"0*([1-9]\d*)\s*ns", page.name)) or not frame.std():
            raise SmartEMError(
                f"{page.path}: is no frame of noise. Give featureless scans, each with its dwell "
                "in its name, such as blank_500ns.tif."
            )
        dwells_ns.append(float(named[1]))
        frames.append((frame - frame.mean()) / frame.std())
    return np.array(dwells_ns), frames


def record(signal: np.ndarray) -> np.ndarray:
    """Digitise an 8-bit-scale signal to 16 bits, with headroom so that noise is not clipped."""
    counts = signal * np.float32(_RECORDED_GAIN) + np.float32(_RECORDED_OFFSET + 0.5)
    return np.clip(counts, 0, 65_535).astype(np.uint16)


def to_grey_levels(recorded: np.ndarray) -> np.ndarray:
    """Undo `record`."""
    return (recorded.astype(np.float32) - _RECORDED_OFFSET) / _RECORDED_GAIN

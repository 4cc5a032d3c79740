"""A microscope's noise against the tissue's contrast, at each dwell and with no law assumed.

Both are taken at the scale of a membrane, so noise counts by how much it hides one. The result is
the size of the white noise that hides as much in our cortex, in its grey levels.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Self

import cv2
import numpy as np
from pydantic import BaseModel

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.levels import STANDARD, measure_levels
from smartem_lib.core.stripes import parted_from_stripes, without_stripes
from smartem_lib.nets.inputs import NOISE_KERNEL

_BAND_NM = (7, 40)
_CORTEX_IN_BAND = 19.9
"""The standard deviation of the cortex's training sections, at the scale of a membrane."""
_LEAST_NOISE = 1.0
_LEAST_SIGNAL_SHARE = 0.02
_SAMPLED_ROWS, _MOST_SAMPLES = 128, 3
_GREY_GROUPS = 10


class NoiseCurve(BaseModel):
    pixel_nm: float
    dwells_ns: list[float]
    noise: list[float]
    """At each of them."""
    grain_of_noise: list[float]
    grain_of_tissue: float
    """The variance from pixel to pixel over that in the band. They tell the two apart in one
    scan."""
    slope: float
    """The share of the noise at mid grey that is proportional to intensity."""
    stripe_spacing_px: float | None

    @classmethod
    def of(cls, scans: Sequence[tuple[float, np.ndarray]], pixel_nm: float) -> Self:
        """From three or more registered scans of one field, by rising dwell.

        What they share is the tissue, whatever gain and offset each has.
        """
        parted = (parted_from_stripes(scan.astype(np.float32)) for _, scan in scans)
        images, waves = zip(*parted, strict=True)
        band, grain = (
            np.cov([own.ravel() for own in filtered])
            for filtered in ([_band(image, pixel_nm) for image in images], map(_grain, images))
        )
        if (shares := _shared(band) / np.diag(band).clip(1e-12))[-1] < _LEAST_SIGNAL_SHARE:
            raise SmartEMError("The field shows no tissue, so the noise cannot be measured.")
        shares = shares.clip(1e-3, 1 - 1e-4)
        tissue, noise = shares * np.diag(band), (1 - shares) * np.diag(band)
        grain_of_tissue = max(float(grain[-1, -2] / band[-1, -2]), 0)
        spacings_px = [own[0].spacing_px for own in waves if own]
        return cls(
            pixel_nm=pixel_nm,
            dwells_ns=[dwell_ns for dwell_ns, _ in scans],
            noise=[_as_white(ratio, pixel_nm) for ratio in noise / tissue],
            grain_of_noise=((np.diag(grain) - grain_of_tissue * tissue) / noise).tolist(),
            grain_of_tissue=grain_of_tissue,
            slope=_slope(images[0], images[-1]),
            stripe_spacing_px=spacings_px[-1] if spacings_px else None,
        )

    def at(self, dwell_ns: float) -> float:
        """A longer dwell is taken to be no worse.

        Beyond those measured, the usual law has to do.
        """
        nearest_ns = np.clip(dwell_ns, self.dwells_ns[0], self.dwells_ns[-1])
        logs = np.log(np.minimum.accumulate(self.noise))
        between = np.exp(np.interp(np.log(nearest_ns), np.log(self.dwells_ns), logs))
        return float(between * np.sqrt(nearest_ns / dwell_ns))

    def in_scan(self, scan: np.ndarray, dwell_ns: float) -> float:
        """The noise of one scan of any tissue, from its grain."""
        # The stage waits for this, so a few runs of rows stand for the scan.
        count = min(len(scan) // _SAMPLED_ROWS, _MOST_SAMPLES)
        tops = np.linspace(0, len(scan) - _SAMPLED_ROWS, count).astype(int)
        image = without_stripes(np.concatenate([scan[top : top + _SAMPLED_ROWS] for top in tops]))
        band, grain = _band(image, self.pixel_nm).var(), _grain(image).var()
        own = np.interp(np.log(dwell_ns), np.log(self.dwells_ns), self.grain_of_noise)
        share = (grain / max(band, 1e-12) - self.grain_of_tissue) / max(
            own - self.grain_of_tissue, 1e-6
        )
        share = np.clip(share, 1e-4, 1 - _LEAST_SIGNAL_SHARE)
        return _as_white(share / (1 - share), self.pixel_nm)


def _band(image: np.ndarray, pixel_nm: float) -> np.ndarray:
    fine, coarse = (
        cv2.GaussianBlur(image, (0, 0), max(nm, nm * pixel_nm / 10) / pixel_nm) for nm in _BAND_NM
    )
    return np.asarray(fine - coarse)


def _grain(image: np.ndarray) -> np.ndarray:
    return cv2.filter2D(image, -1, NOISE_KERNEL)


def _as_white(variance_ratio: float, pixel_nm: float) -> float:
    impulse = np.pad(np.ones((1, 1), np.float32), round(4 * _BAND_NM[1] / min(pixel_nm, 10)))
    gain = np.linalg.norm(_band(impulse, pixel_nm))
    return max(float(np.sqrt(variance_ratio) * _CORTEX_IN_BAND / gain), _LEAST_NOISE)


def _shared(covariances: np.ndarray) -> np.ndarray:
    """The variance that each has in common with the two least noisy of the others."""
    shared = []
    for own in range(len(covariances)):
        first, second = list(combinations([n for n in range(len(covariances)) if n != own], 2))[-1]
        between = max(covariances[first, second], 1e-12)
        shared.append(covariances[own, first] * covariances[own, second] / between)
    return np.array(shared)


def _slope(short: np.ndarray, long: np.ndarray) -> float:
    levels = measure_levels(long)
    grey = (cv2.GaussianBlur(long, (0, 0), 1) - levels.mean) / levels.contrast * STANDARD.contrast
    groups = np.array_split(np.argsort(grey, axis=None), _GREY_GROUPS)
    gradient, at_middle = np.polyfit(
        [grey.take(own).mean() + STANDARD.mean - 128 for own in groups],
        [(short - long).take(own).std() for own in groups],
        1,
    )
    return float(np.clip(128 * gradient / max(at_middle, 1e-12), 0, 1))

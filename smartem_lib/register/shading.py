"""Estimating the shading that a section's tiles share.

An overlap shows the same tissue in two parts of the frame, which gives their difference exactly.
What repeats from tile to tile cancels there, and shows only in the mean of many tiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smartem_lib.core.flaws import MAX_SHADING_DEGREE, Shading, shading_terms
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize

_MOST_GROUPS = 300
_MIN_SEAMS = 2
_ROUNDS = 7
_LEAST_RANGE = 0.08
_LEAST_NOISE = 0.004
# Neighbouring cells share their tissue and their errors, so they count for less than their number.
_CELLS_AS_ONE = 3
_LEAST_GAIN = 0.2
_DECAY = 0.4
_DEGREES = np.array([d for d in range(1, MAX_SHADING_DEGREE + 1) for _ in range(d + 1)])


class Cells(NamedTuple):
    """Mean grey values, and their (n, 2) places."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, counts: Sequence[int], origin: np.ndarray) -> "Cells":
        """A cell that holds anything but tissue is NaN."""
        cells = Box.of(counts).lattice(*counts).reshape(-1, 2)
        places = (cells + 0.5) * np.divide(image.shape, counts) - 0.5 + origin
        return cls(places, resize(image.astype(np.float32, copy=False), tuple(counts)).ravel())


class _Observed(NamedTuple):
    first: Cells
    second: Cells
    seam: np.ndarray
    inner: Cells
    scan: np.ndarray


def estimate_shading(
    overlaps: Sequence[tuple[Cells, Cells]], scans: Sequence[Cells], contrast: float
) -> Shading | None:
    """Places are in the frame, from 0 to 1. None unless the tiles clearly show some."""
    (first, second), seam = _pooled(overlaps)
    (inner,), scan = _pooled([(cells,) for cells in scans])
    if len(np.unique(seam)) < _MIN_SEAMS or not len(scan):
        return None
    observed = _Observed(first, second, seam, inner, scan)
    fits = [_fit(observed, degree, contrast) for degree in range(MAX_SHADING_DEGREE + 1)]
    shading = min(fits, key=lambda fit: fit[0])[1]
    lift = shading.lift(inner.places)
    is_plausible = (1 + shading.slope * lift).min() > _LEAST_GAIN
    return shading if is_plausible and np.ptp(lift) > _LEAST_RANGE * contrast else None


def _pooled(groups: Sequence[tuple[Cells, ...]]) -> tuple[list[Cells], np.ndarray]:
    """The cells that are tissue in all the sets of their group, and each one's group."""
    groups = groups[:: len(groups) // _MOST_GROUPS + 1]
    if not groups:
        return [Cells(np.empty((0, 2)), np.empty(0))] * 2, np.empty(0, int)
    sides = [
        Cells(*map(np.concatenate, zip(*side, strict=True))) for side in zip(*groups, strict=True)
    ]
    known = np.isfinite([side.values for side in sides]).all(axis=0)
    numbers = np.repeat(np.arange(len(groups)), [len(group[0].values) for group in groups])[known]
    kept = [Cells(side.places[known], side.values[known].astype(float)) for side in sides]
    return kept, np.unique(numbers, return_inverse=True)[1]


def _means(rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    sums = np.add.reduceat(rows, np.flatnonzero(np.diff(group, prepend=-1)))
    return np.asarray(sums / np.bincount(group)[:, None])


def _fit(observed: _Observed, degree: int, contrast: float) -> tuple[float, Shading]:
    """By Gauss-Newton steps. Also returns the Bayesian information criterion."""
    first, second, seam, inner, scan = observed
    terms = [shading_terms(c.places) for c in (first, second, inner)]
    count, level = degree * (degree + 3) // 2, float(inner.values.mean())
    weights, slope = np.zeros(terms[0].shape[1]), 0.0
    for _ in range(_ROUNDS if degree else 1):
        lifts = [own @ weights for own in terms]
        seen = np.array([first.values, second.values]) - level - lifts[:2]
        tissue = np.mean(seen / np.maximum(1 + slope * np.array(lifts[:2]), _LEAST_GAIN), axis=0)
        step, scale = lifts[0] - lifts[1], 1 + slope * tissue
        # Each row holds the derivatives by the weights and the slope, and then the residual.
        across = np.column_stack(
            [
                (terms[0] - terms[1])[:, :count] * scale[:, None],
                step * tissue,
                first.values - second.values - step * scale,
            ]
        )
        within = np.column_stack([terms[2][:, :count], 0 * lifts[2], inner.values - lifts[2]])
        # Each tile has its own brightness too, so a seam's mean is less sure than its shape.
        seam_means = _means(across, seam)
        kinds = [across - seam_means[seam], seam_means, within - _means(within, scan)[scan]]
        counts = np.array([len(seam) / _CELLS_AS_ONE, len(seam_means), len(scan) / _CELLS_AS_ONE])
        noise = np.hypot(
            [np.sqrt(np.mean(rows[:, -1] ** 2)) for rows in kinds], _LEAST_NOISE * contrast
        )
        scaled = [
            rows / sigma * np.sqrt(n / len(rows))
            for rows, sigma, n in zip(kinds, noise, counts, strict=True)
        ]
        # Black lies at least a contrast below the level, which keeps the slope from running wild.
        # And what the overlaps cannot see is more likely to be smooth than to ripple.
        usual = np.r_[contrast * _DECAY ** _DEGREES[:count], 1 / contrast]
        pull = np.column_stack([np.diag(1 / usual), -np.r_[weights[:count], slope] / usual])
        system = np.vstack([*scaled, pull])
        change = np.linalg.lstsq(system[:, :-1], system[:, -1])[0]
        weights[:count] += change[:-1]
        slope += change[-1]
    criterion = 2 * counts @ np.log(noise) + (count + bool(count)) * np.log(counts.sum())
    return float(criterion), Shading(tuple(weights.tolist()), level, float(slope))

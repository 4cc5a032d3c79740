"""Telling the tissue's own course through the stack from the errors in placing its sections."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

_MIN_SECTIONS_FOR_DRIFT = 6
_DRIFT_SIGNIFICANCE = 3
_RIGID_DRIFT = 1.5
# Aligned cortex seems to move by a third of a section's thickness, from its slant alone.
_MOST_SLANT = 0.5
_NOTABLE_DRIFT_PX = 0.5
_MIN_SECTIONS_FOR_WANDER = 20
_WANDER_LAG = 16
_LEAST_SMOOTHING = 25


class Drift(NamedTuple):
    """A steady movement of the picture from each section to the next."""

    px_per_section: float
    is_kept: bool

    def advice(self) -> str:
        moves = f"The picture moves steadily, by {self.px_per_section:.1f} px a section."
        if self.is_kept:
            return (
                f"{moves} That is left in, as tissue that runs obliquely. If it is the images "
                "that drift, as a block face does, set align.keep_drift to false."
            )
        return (
            f"{moves} That is taken out, as drift of the images. If it is the tissue that runs "
            "obliquely, set align.keep_drift to true."
        )


def expected_places(
    planes: Sequence[int],
    moves: np.ndarray,
    keep_drift: bool | Literal["auto"],
    section_px: float,
    local_motion_px: Callable[[], float],
) -> tuple[np.ndarray, Drift | None]:
    """The part of each section's move that is to be taken back, and the drift if it is notable."""
    trend = _steady_drift(planes, moves)
    step_px = float(np.linalg.norm(np.ptp(trend, axis=0)) / max(np.ptp(planes), 1))
    if keep_drift == "auto":
        keep_drift = (
            step_px <= _MOST_SLANT * section_px or step_px < _RIGID_DRIFT * local_motion_px()
        )
    drift = Drift(step_px, keep_drift) if step_px >= _NOTABLE_DRIFT_PX else None
    return moves.mean(axis=0) + trend * keep_drift, drift


def wander(moves: np.ndarray, most_step: float) -> np.ndarray:
    """The slow part of (section, axis) moves, which are in the order of z.

    The stage's errors scatter, while those of matching add up like a random walk. The variance of
    the moves over one section and over many tells the size of each, and so how far to smooth.
    """
    if len(moves) < _MIN_SECTIONS_FOR_WANDER:
        return np.zeros_like(moves)
    lag = min(_WANDER_LAG, len(moves) // 3)
    near, far = (np.median((moves[k:] - moves[:-k]) ** 2) / 0.455 for k in (1, lag))
    overall = 2 * np.median((moves - np.median(moves, axis=0)) ** 2) / 0.455
    step_squared = min(
        max((far - near) / (lag - 1), (overall - near) * 3 / len(moves)), most_step**2
    )
    if step_squared <= 1e-6 * near or not near:
        return np.zeros_like(moves)
    stiffness = max(near / 2 / step_squared, _LEAST_SMOOTHING)
    bands = np.array([np.full(len(moves), -stiffness), np.full(len(moves), 1 + 2 * stiffness)])
    bands[1, [0, -1]] -= stiffness
    # A section that was placed far off must not pull the others along.
    limit = 3 * np.sqrt(overall)
    return np.asarray(solveh_banded(bands, moves.clip(-limit, limit)))


def _steady_drift(planes: Sequence[int], moves: np.ndarray) -> np.ndarray:
    """The part of the sections' moves that is a clear trend in z.

    Placement errors scatter. A trend means that matching followed tissue that runs obliquely, and
    applying it would shear the stack.
    """
    if len(planes) < _MIN_SECTIONS_FOR_DRIFT:
        return np.zeros_like(moves)
    z = np.array(planes)[:, None] - np.mean(planes)
    trend = z * (z * moves).sum(axis=0) / (z**2).sum()
    scatter = np.sqrt(((moves - moves.mean(axis=0) - trend) ** 2).sum() / (2 * len(z) - 4))
    return np.asarray(trend * (np.linalg.norm(trend) > _DRIFT_SIGNIFICANCE * np.sqrt(2) * scatter))

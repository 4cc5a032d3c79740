"""Flaws that all the scans of a section share: shading, and distortion.

Both are sums of smooth terms over the `frame`, which is the whole scan in a tile's own pixels.
It is larger than the tile where a very large scan is stored in pieces.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from numpy.polynomial.legendre import legvander

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import interpolate, resize

MAX_SHADING_DEGREE = 6
_SETTLING_SHARES = (0.012, 0.025, 0.05, 0.1)
_SHADING_NODES = 96
_DISTORTION_STEP_PX = 2
_INVERSION_STEPS = 12


def in_frame(points: np.ndarray, frame: Box) -> np.ndarray:
    """From 0 to 1 on each axis."""
    return np.asarray((points - frame.origin + 0.5) / frame.shape)


def shading_terms(places: np.ndarray) -> np.ndarray:
    """For (..., 2) places in the frame, (..., terms) in the order of their degree."""
    y, x = (legvander(2 * places[..., axis] - 1, MAX_SHADING_DEGREE) for axis in (0, 1))
    degrees = range(1, MAX_SHADING_DEGREE + 1)
    return np.stack([y[..., n] * x[..., d - n] for d in degrees for n in range(d + 1)], axis=-1)


def distortion_terms(places: np.ndarray) -> np.ndarray:
    """A drag that dies away over the first lines, one at the start of each line, and the lens's.

    Of the lens's, only those that bend or tilt a seam are used. Overlaps barely show the others.
    """
    settling = np.exp(-places.clip(0)[..., None] / _SETTLING_SHARES)
    y, x = 2 * places[..., :1] - 1, 2 * places[..., 1:] - 1
    terms = [settling[..., 0, :], settling[..., 1, :], y * x, y * x * x, y * y * x]
    return np.concatenate(terms, axis=-1)


DISTORTION_GROUPS = np.repeat([0, 1, 2], [len(_SETTLING_SHARES), len(_SETTLING_SHARES), 3])
"""Which of those three each term is."""


@dataclass(frozen=True)
class Shading:
    """Where it adds `lift` to the grey value `level`, it scales contrast by 1 + slope * lift."""

    weights: tuple[float, ...]
    level: float
    slope: float

    def lift(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(shading_terms(places) @ self.weights)

    def removed(self, values: np.ndarray, lift: np.ndarray) -> np.ndarray:
        evened = (values - np.float32(self.level) - lift) / (1 + np.float32(self.slope) * lift)
        return np.asarray(evened + np.float32(self.level))

    def removed_from(self, image: np.ndarray, shape: tuple[int, int], frame: Box) -> np.ndarray:
        """`image` shows a whole tile of this shape, at any resolution."""
        return self.removed(image, _lift_over(self, shape, frame, image.shape))


@lru_cache(maxsize=2)
def _lift_over(
    shading: Shading, shape: tuple[int, int], frame: Box, size: tuple[int, ...]
) -> np.ndarray:
    nodes = (
        Box.of((_SHADING_NODES,) * 2).lattice(_SHADING_NODES, _SHADING_NODES) + 0.5
    ) / _SHADING_NODES
    return resize(shading.lift(in_frame(nodes * shape - 0.5, frame)).astype(np.float32), size)


@dataclass(frozen=True)
class Distortion:
    weights: tuple[tuple[float, ...], ...]
    """For each term, the pixels (y, x) by which it moves a scanned point to its true place."""

    def corrected(self, points: np.ndarray, frame: Box) -> np.ndarray:
        return np.asarray(points + distortion_terms(in_frame(points, frame)) @ self.weights)

    def scanned(self, points: np.ndarray, shape: tuple[int, int], frame: Box) -> np.ndarray:
        """The inverse of `corrected`, for (y, x, 2) points."""
        places = (points / _DISTORTION_STEP_PX).astype(np.float32)
        return np.asarray(
            points - interpolate(_moves(self, shape, frame), places, cv2.INTER_LINEAR)
        )


@lru_cache(maxsize=2)
def _moves(distortion: Distortion, shape: tuple[int, int], frame: Box) -> np.ndarray:
    """At every other corrected pixel, how far it was moved to get there."""
    _, points = Box.of(shape).padded_lattice(_DISTORTION_STEP_PX)
    forward = np.array([distortion.corrected(row, frame) - row for row in points], np.float32)
    moves = forward
    for _ in range(_INVERSION_STEPS):
        places = ((points - moves) / _DISTORTION_STEP_PX).astype(np.float32)
        moves = (moves + interpolate(forward, places, cv2.INTER_LINEAR)) / 2
    return moves


@dataclass(frozen=True)
class Flaws:
    """Those of one tile."""

    frame: Box
    shading: Shading | None = None
    distortion: Distortion | None = None

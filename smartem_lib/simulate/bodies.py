"""Cell bodies, myelinated axons and blood vessels, painted over the phantom or over real neuropil.

Their sizes and textures vary far more than one tissue's do, so that a network learns no one stain.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import cv2
import numpy as np

# Lengths are in pixels of 6 nm, and grey levels are those of `core.levels.STANDARD`.
_SECTION_PX = 5
_MEMBRANE_PX = 1.6


class BodyPart(IntEnum):
    NEUROPIL = 0
    CYTOPLASM = 1
    NUCLEUS = 2
    MYELINATED_AXON = 3
    VESSEL = 4


class PaintedTissue(NamedTuple):
    """Each is (z, y, x)."""

    images: np.ndarray
    labels: np.ndarray
    """A nucleus has the label of its cell, and a sheath that of its axon."""
    parts: np.ndarray


def with_bodies(
    images: np.ndarray, labels: np.ndarray, bodies: Sequence[BodyPart], rng: np.random.Generator
) -> PaintedTissue:
    """`CYTOPLASM` stands for a whole cell body. Later bodies cover earlier ones."""
    tissue = PaintedTissue(
        images.astype(np.float32), labels.copy(), np.zeros(labels.shape, np.uint8)
    )
    painters = {
        BodyPart.CYTOPLASM: _cell_body,
        BodyPart.MYELINATED_AXON: _myelin,
        BodyPart.VESSEL: _vessel,
    }
    for body in bodies:
        depth, picture, parts = painters[body](labels.shape, rng)
        tissue.images[:] += _cover(depth) * (picture - tissue.images)
        tissue.images[:] += _line(depth) * (rng.uniform(55, 90) - tissue.images).clip(max=0)
        tissue.labels[depth > 0] = tissue.labels.max() + 1
        np.copyto(tissue.parts, parts, "unsafe", depth > 0)
    return tissue._replace(images=tissue.images.clip(1, 255).astype(np.uint8))


Shape = tuple[int, ...]
Body = tuple[np.ndarray, np.ndarray, np.ndarray | BodyPart]
"""The depth below its surface, its picture, and its parts."""


def _cell_body(shape: Shape, rng: np.random.Generator) -> Body:
    radius = rng.uniform(0.3, 0.6) * min(shape[1:])
    outline = radius - _distance(shape, rng, flatness=0.5)
    depth = outline + 9 * _waves(shape, 70, rng) + 2 * _waves(shape, 18, rng)
    rim = rng.uniform(0.2, 0.45) * radius
    nucleus = np.minimum(outline - rim + 0.25 * rim * _waves(shape, 110, rng), depth - 14)
    picture = _granular(shape, rng)
    sheets = 12 * _waves(shape, rng.uniform(25, 60), rng)
    is_shown = _cover(6 * (_waves(shape, 35, rng) - rng.uniform(-0.3, 0.8)))
    picture -= rng.uniform(40, 85) * is_shown * _line(np.abs(sheets) - rng.uniform(0, 1))
    mitochondria = np.minimum(20 * (_waves(shape, 45, rng) - rng.uniform(1, 1.6)), depth - 8)
    picture -= rng.uniform(35, 85) * _cover(mitochondria) + 30 * _line(mitochondria)
    clumps = _waves(shape, rng.uniform(10, 45), rng) + 0.5 * _waves(shape, 4, rng)
    clumps += rng.uniform(0, 2.5) * np.exp(-nucleus.clip(0) / 14)
    chromatin = _granular(shape, rng) - rng.uniform(10, 70) * _cover(2 * clumps - 2.2)
    picture += _cover(nucleus) * (chromatin - picture)
    envelope = np.abs(nucleus + 1.5 * _waves(shape, 14, rng)) - rng.uniform(0.5, 2.5)
    picture += _line(envelope) * (rng.uniform(55, 100) - picture).clip(max=0)
    return depth, picture, np.where(nucleus > 0, BodyPart.NUCLEUS, BodyPart.CYTOPLASM)


def _myelin(shape: Shape, rng: np.random.Generator) -> Body:
    radius = rng.uniform(40, 110)
    depth = radius - _distance(shape, rng, flatness=0) + 5 * _waves(shape, 60, rng)
    axon = depth - radius * rng.uniform(0.12, 0.3) + 1.5 * _waves(shape, 30, rng)
    sheath = rng.uniform(15, 50) + 5 * _waves(shape, 2, rng)
    return depth, sheath + _cover(axon) * (_granular(shape, rng) - sheath), BodyPart.MYELINATED_AXON


def _vessel(shape: Shape, rng: np.random.Generator) -> Body:
    """A wall around a lumen that holds only resin."""
    radius = rng.uniform(0.17, 0.3) * min(shape[1:])
    depth = radius - _distance(shape, rng, flatness=0) + 5 * _waves(shape, 80, rng)
    lumen = depth - rng.uniform(22, 45) + 4 * _waves(shape, 50, rng)
    wall = _granular(shape, rng) - rng.uniform(10, 50)
    wall -= rng.uniform(20, 50) * _cover(rng.uniform(5, 11) - depth) + 50 * _line(lumen)
    resin = rng.uniform(165, 215) + 2 * _waves(shape, 2, rng)
    return depth, wall + _cover(lumen) * (resin - wall), BodyPart.VESSEL


def _distance(shape: Shape, rng: np.random.Generator, flatness: float) -> np.ndarray:
    """From a slanted line through the stack, or with `flatness`, from a point on that line."""
    z, y, x = (np.arange(side, dtype=np.float32) for side in shape)
    z = ((z - z.mean()) * _SECTION_PX)[:, None, None]
    centre, slant = rng.uniform(0, 1, 2) * shape[1:], rng.normal(0, 0.3, 2)
    stretch = np.exp(rng.normal(0, 0.15))
    down = (y[:, None] - centre[0] - slant[0] * z) * stretch
    across = (x - centre[1] - slant[1] * z) / stretch
    return np.asarray(np.sqrt(down**2 + across**2 + (flatness * z) ** 2), np.float32)


def _waves(shape: Shape, length_px: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise with a spread of about 1. What is finer than a section is new in each."""
    cells = [round(side / length_px) + 2 for side in shape[1:]]
    heights = np.arange(shape[0]) * min(_SECTION_PX / length_px, 1)
    knots = rng.standard_normal((int(heights[-1]) + 2, *cells), np.float32)
    planes = []
    for below, share in zip(*np.divmod(heights, 1), strict=True):
        mixed = (1 - share) * knots[int(below)] + share * knots[int(below) + 1]
        mixed = (mixed / np.hypot(share, 1 - share)).astype(np.float32)
        planes.append(cv2.resize(mixed, shape[:0:-1], interpolation=cv2.INTER_CUBIC))
    return np.array(planes)


def _granular(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    grain = rng.uniform(5, 14) * _waves(shape, rng.uniform(1.5, 3), rng)
    specks = _cover(2 * (_waves(shape, rng.uniform(3, 6), rng) - rng.uniform(0.6, 1.5)))
    mottle = rng.uniform(2, 9) * _waves(shape, rng.uniform(7, 20), rng)
    return np.asarray(rng.uniform(135, 180) + grain + mottle - rng.uniform(10, 50) * specks)


def _cover(depth: np.ndarray) -> np.ndarray:
    return np.asarray(np.clip(depth / 2 + 0.5, 0, 1))


def _line(distance: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-np.square(distance.clip(-20, 20) / _MEMBRANE_PX) / 2))

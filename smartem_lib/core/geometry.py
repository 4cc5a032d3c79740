"""Frames of reference, and the maps between them.

Points are (y, x), y down, and whole numbers are pixel centres. There are four frames:

stage    the raw axes of the specimen stage, in metres, written (x, y) as the vendor does
tile     pixels of one scan
section  pixels of one stitched section; the first tile's first pixel is planned at (0, 0)
volume   pixels of the aligned stack, with the section's index as z
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

UNCHANGED = np.eye(2)
_CORNER_SHARE = 0.35


class Box(NamedTuple):
    """Pixels from (top, left) up to but not including (bottom, right)."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, shape: Sequence[int], top: int = 0, left: int = 0) -> Self:
        return cls(top, left, top + shape[-2], left + shape[-1])

    @classmethod
    def around(cls, points: np.ndarray) -> Self:
        y, x = points[..., 0], points[..., 1]
        top, left = math.floor(y.min()), math.floor(x.min())
        return cls(top, left, math.ceil(y.max()) + 1, math.ceil(x.max()) + 1)

    @classmethod
    def around_mask(cls, mask: np.ndarray) -> Self:
        """The smallest that holds all of a (y, x) mask. It is empty if the mask is."""
        rows, columns = (np.flatnonzero(mask.any(axis)).tolist() for axis in (1, 0))
        return cls(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1) if rows else cls(0, 0, 0, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def origin(self) -> np.ndarray:
        return np.array([self.top, self.left])

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.top + self.bottom - 1, self.left + self.right - 1]) / 2

    def intersect(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def grow(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def with_next(self) -> "Box":
        """One more row and column, which the blocks below and to the right begin with."""
        return self._replace(bottom=self.bottom + 1, right=self.right + 1)

    def shift(self, down: int, right: int) -> "Box":
        return Box.of(self.shape, self.top + int(down), self.left + int(right))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that covers `outer`."""
        return self.shift(-outer.top, -outer.left).slices

    def blocks(self, side: int) -> Iterator["Box"]:
        for top in range(self.top, self.bottom, side):
            for left in range(self.left, self.right, side):
                yield Box.of((side, side), top, left).intersect(self)

    def lattice(self, rows: int, columns: int) -> np.ndarray:
        """Evenly spaced points from the first pixel to the last, as (rows, columns, 2)."""
        points = np.empty((rows, columns, 2))
        points[..., 0] = np.linspace(self.top, self.bottom - 1, rows)[:, None]
        points[..., 1] = np.linspace(self.left, self.right - 1, columns)
        return points

    def padded_lattice(self, spacing: int) -> tuple["Box", np.ndarray]:
        """A lattice of exactly this spacing that covers the box, and the box that it spans."""
        cells = np.maximum(-(-(np.array(self.shape) - 1) // spacing), 1)
        spanned = Box.of((cells * spacing + 1).tolist(), self.top, self.left)
        return spanned, spanned.lattice(*(cells + 1))


def rotation(angle_rad: float) -> np.ndarray:
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return np.array([[cos, -sin], [sin, cos]])


def apply_affine(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map (..., 2) points with a 2 x 3 matrix."""
    mapped: np.ndarray = points @ affine[:, :2].T + affine[:, 2]
    return mapped


def fit_affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The least-squares 2 x 3 matrix. Directions that the points do not span stay unchanged."""
    centre = source.mean(0)
    offsets = target - source
    change = np.linalg.lstsq(source - centre, offsets - offsets.mean(0), rcond=1e-6)[0].T
    return np.column_stack([np.eye(2) + change, offsets.mean(0) - change @ centre])


def fit_rigid(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The least-squares rotation and shift, as a 2 x 3 matrix."""
    moments = (target - target.mean(0)).T @ (source - source.mean(0))
    turn = rotation(np.arctan2(moments[1, 0] - moments[0, 1], np.trace(moments)))
    return np.column_stack([turn, target.mean(0) - turn @ source.mean(0)])


def fit_turned(source: np.ndarray, target: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The 2 x 2 matrix `linear`, followed by the least-squares rotation and shift."""
    rigid = fit_rigid(source @ linear.T, target)
    return np.column_stack([rigid[:, :2] @ linear, rigid[:, 2]])


@dataclass(frozen=True)
class Warp:
    """A smooth map between frames: an affine part, plus offsets on a lattice over `box`."""

    affine: np.ndarray
    box: Box
    offsets: np.ndarray
    """(rows, columns, 2). Outside the box, the nearest ones apply."""

    @classmethod
    def from_affine(cls, affine: np.ndarray, box: Box) -> Self:
        return cls(affine, box, np.zeros((2, 2, 2)))

    @classmethod
    def from_lattice(cls, box: Box, mapped: np.ndarray) -> Self:
        """The warp that takes `box.lattice(rows, columns)` to `mapped`."""
        lattice = box.lattice(*mapped.shape[:2])
        affine = fit_affine(lattice.reshape(-1, 2), mapped.reshape(-1, 2))
        return cls(affine, box, mapped - apply_affine(affine, lattice))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        mapped: np.ndarray = apply_affine(self.affine, points) + self._offsets_at(points)
        return mapped

    def inverse(self, points: np.ndarray, iterations: int = 4) -> np.ndarray:
        """Exact to well under 0.01 px while the offsets' slope is a few percent."""
        undo = np.linalg.inv(self.affine[:, :2]).T
        straight = (points - self.affine[:, 2]) @ undo
        source: np.ndarray = straight
        for _ in range(iterations):
            source = straight - self._offsets_at(source) @ undo
        return source

    def cropped(self, box: Box) -> "Warp":
        """The same map within `box`, without the offsets that lie far from it."""
        cells = np.array(self.offsets.shape[:2]) - 1
        spacing, remainder = np.divmod(np.array(self.box.shape) - 1, cells)
        if remainder.any() or not spacing.all():
            return self
        first = np.clip((box.origin - self.box.origin) // spacing, 0, cells - 1)
        last = np.clip((box.origin + box.shape - self.box.origin) // spacing + 1, first + 1, cells)
        kept = Box(
            *(self.box.origin + first * spacing).tolist(),
            *(self.box.origin + last * spacing + 1).tolist(),
        )
        return Warp(self.affine, kept, self.offsets[first[0] : last[0] + 1, first[1] : last[1] + 1])

    def mapped_lattice(self) -> np.ndarray:
        lattice = self.box.lattice(*self.offsets.shape[:2])
        return np.asarray(apply_affine(self.affine, lattice) + self.offsets)

    def bounds(self) -> Box:
        return Box.around(self.mapped_lattice())

    def _offsets_at(self, points: np.ndarray) -> np.ndarray:
        """One axis at a time, because NumPy is slow on a last axis of two."""
        places = []
        for axis, nodes in enumerate(self.offsets.shape[:2]):
            share = (points[..., axis] - self.box[axis]) / max(self.box.shape[axis] - 1, 1)
            position = np.clip(share * (nodes - 1), 0, nodes - 1)
            node = np.minimum(position.astype(int), nodes - 2)
            places.append((node, position - node))
        (row, down), (column, right) = places
        width = self.offsets.shape[1]
        corner, blended = row * width + column, np.empty(points.shape)
        for axis in (0, 1):
            at = self.offsets[..., axis].ravel().take
            upper = at(corner) * (1 - right) + at(corner + 1) * right
            lower = at(corner + width) * (1 - right) + at(corner + width + 1) * right
            blended[..., axis] = upper * (1 - down) + lower * down
        return blended


def neighbouring_pairs(boxes: Sequence[Box]) -> list[tuple[int, int]]:
    """Indices i < j of the boxes that overlap or abut along a side, and not just at a corner."""
    corners = np.array(boxes).reshape(-1, 2, 2)
    pairs = []
    for first, (start, end) in enumerate(corners):
        later = corners[first + 1 :]
        shared = np.minimum(end, later[:, 1]) - np.maximum(start, later[:, 0])
        smaller = np.minimum(end - start, later[:, 1] - later[:, 0])
        touching = (shared >= 0).all(axis=1) & (shared > _CORNER_SHARE * smaller).any(axis=1)
        pairs += [(first, first + 1 + int(second)) for second in np.flatnonzero(touching)]
    return pairs


class StagePosition(NamedTuple):
    """Of the specimen stage, in its raw frame. An axis that is None stays where it is."""

    x_m: float
    y_m: float
    z_m: float | None = None
    rotation_rad: float | None = None
    tilt_rad: float | None = None

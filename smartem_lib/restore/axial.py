"""The geometry of thick sections and the thin planes that they are made of."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_CUBIC_SHARPNESS = -0.5


@dataclass(frozen=True)
class Axial:
    """A run of sections, each `factor` planes thick, and a run of planes within them."""

    sections: int
    planes: int
    factor: float
    start: float = 0.0
    """How far into the first section the first plane begins, in planes."""

    @classmethod
    def of_planes(cls, first: int, last: int, factor: float, depth: int) -> tuple[range, "Axial"]:
        """The sections, out of `depth`, that planes `first` up to `last` depend on."""
        needed = range(
            max(math.floor(first / factor) - 2, 0), min(math.ceil(last / factor) + 2, depth)
        )
        return needed, cls(len(needed), last - first, factor, first - needed.start * factor)

    def flipped(self) -> "Axial":
        start = self.sections * self.factor - self.start - self.planes
        return Axial(self.sections, self.planes, self.factor, start)

    @cached_property
    def centres(self) -> np.ndarray:
        """Of the planes, in sections from the first one's upper face."""
        return (np.arange(self.planes) + self.start + 0.5) / self.factor

    @cached_property
    def pooling(self) -> np.ndarray:
        """(section, plane): the average that makes a section of its planes."""
        tops = np.arange(self.planes) + self.start - np.arange(self.sections)[:, None] * self.factor
        shared = np.minimum(tops + 1, self.factor) - np.maximum(tops, 0)
        return (shared.clip(0) / self.factor).astype(np.float32)

    @cached_property
    def cubic(self) -> np.ndarray:
        """(plane, section): Keys' cubic interpolation."""
        taps = np.floor(self.centres - 0.5)[:, None] + np.arange(-1, 3)
        gap, a = np.abs(taps + 0.5 - self.centres[:, None]), _CUBIC_SHARPNESS
        near, far = ((a + 2) * gap - a - 3) * gap**2 + 1, a * (gap - 1) * (gap - 2) ** 2
        return self._matrix(taps, np.where(gap < 1, near, far), self.sections)

    def linear(self, rows_per_section: int) -> np.ndarray:
        """(plane, row): from evenly spaced rows. With y and x unchanged, this is trilinear."""
        position = self.centres[:, None] * rows_per_section - 0.5
        taps = np.floor(position) + np.arange(2)
        return self._matrix(taps, 1 - np.abs(taps - position), self.sections * rows_per_section)

    def _matrix(self, taps: np.ndarray, weights: np.ndarray, columns: int) -> np.ndarray:
        matrix = np.zeros((self.planes, columns), np.float32)
        where = np.arange(self.planes)[:, None], taps.clip(0, columns - 1).astype(int)
        np.add.at(matrix, where, weights)
        return matrix

    @cached_property
    def _repair(self) -> tuple[np.ndarray, np.ndarray]:
        whole = self.pooling.sum(axis=1) > 1 - 1e-4
        smooth = self.cubic[:, whole]
        return whole, smooth @ np.linalg.inv(self.pooling[whole] @ smooth)

    def consistent(self, planes: np.ndarray, sections: np.ndarray) -> np.ndarray:
        """`planes`, changed smoothly so that they average to the sections. Both are (..., z, x)."""
        whole, repair = self._repair
        misfit = sections[..., whole, :] - self.pooling[whole] @ planes
        return np.asarray(planes + repair @ misfit)

    def first_guess(self, sections: np.ndarray) -> np.ndarray:
        return self.consistent(self.cubic @ sections, sections)

    def network_input(self, guess: np.ndarray) -> np.ndarray:
        """A (z, x) guess, where in its section each plane lies, and the factor."""
        phase = 2 * np.pi * self.centres[:, None]
        planes = np.broadcast_arrays(guess, np.cos(phase), np.sin(phase), math.log(self.factor / 5))
        return np.array(planes, np.float32)

"""Training fields: places whose image can be had at several dwell times, with their targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, get_args

import cv2
import numpy as np

from smartem_lib.microscope.noise import NoiseKind, add_noise

_SIMULATED_DWELLS_NS = tuple(np.geomspace(30, 3000, 25).tolist())


@dataclass(frozen=True)
class View:
    """A randomly placed and turned square of a field."""

    scan: Callable[[float], np.ndarray]
    dwells_ns: Sequence[float]
    reference: np.ndarray
    """The least noisy image there is."""
    targets: np.ndarray
    """(channel, y, x), from 0 to 1."""


class Field(Protocol):
    @property
    def targets(self) -> np.ndarray: ...

    def view(self, side_px: int, rng: np.random.Generator) -> View: ...


def random_square(
    shape: Sequence[int], side_px: int, rng: np.random.Generator
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that cuts the same square from any (..., y, x) array, turned or flipped."""
    top, left = (rng.integers(size - side_px + 1) for size in shape[-2:])
    turns, step = int(rng.integers(4)), rng.choice([-1, 1])

    def cut(planes: np.ndarray) -> np.ndarray:
        square = planes[..., top : top + side_px, left : left + side_px]
        return np.ascontiguousarray(np.rot90(square, turns, (-2, -1))[..., ::step], np.float32)

    return cut


@dataclass(frozen=True)
class RecordedField:
    """Registered scans of one place, by dwell. They are never resampled: that alters noise."""

    scans: Mapping[float, np.ndarray]
    targets: np.ndarray
    """(channel, y, x) uint8."""

    def view(self, side_px: int, rng: np.random.Generator) -> View:
        cut = random_square(self.targets.shape, side_px, rng)
        dwells_ns = sorted(self.scans)
        reference = cut(self.scans[dwells_ns[-1]])
        return View(lambda t: cut(self.scans[t]), dwells_ns, reference, cut(self.targets) / 255)


@dataclass(frozen=True)
class SimulatedField:
    """A long-dwell image on the 8-bit scale, from which shorter scans are simulated."""

    source: np.ndarray
    targets: np.ndarray
    """(channel, y, x) uint8."""

    def view(self, side_px: int, rng: np.random.Generator) -> View:
        warp = self._random_warp(side_px, rng)
        clean = _restain(warp(self.source, cv2.INTER_CUBIC), rng)
        targets = np.array([warp(plane, cv2.INTER_LINEAR) / 255 for plane in self.targets])
        kind: NoiseKind = get_args(NoiseKind)[rng.choice(3, p=[0.6, 0.15, 0.25])]
        return View(lambda t: add_noise(clean, t, rng, kind), _SIMULATED_DWELLS_NS, clean, targets)

    def _random_warp(
        self, side_px: int, rng: np.random.Generator
    ) -> Callable[[np.ndarray, int], np.ndarray]:
        angle = rng.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        zoom = np.exp(rng.normal(0, 0.12) + rng.normal(0, 0.07, 2)) * [rng.choice([-1, 1]), 1]
        linear = turn * zoom
        size = np.array(self.source.shape[::-1])
        margin = np.minimum(0.45 * side_px, size / 2)
        offset = rng.uniform(margin, size - margin) - linear @ [side_px / 2, side_px / 2]
        matrix = np.column_stack([linear, offset])

        def warp(plane: np.ndarray, interpolation: int) -> np.ndarray:
            flags = interpolation | cv2.WARP_INVERSE_MAP
            return cv2.warpAffine(
                plane, matrix, (side_px, side_px), flags=flags, borderMode=cv2.BORDER_REFLECT
            ).astype(np.float32)

        return warp


def _restain(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Vary gamma, shading and focus, as other tissue and microscopes do."""
    image = 255 * (np.maximum(image, 0) / 255) ** np.float32(np.exp(rng.normal(0, 0.25)))
    shading = rng.normal(0, 6, (3, 3)).astype(np.float32)
    image += cv2.resize(shading, image.shape, interpolation=cv2.INTER_CUBIC)
    if rng.random() < 0.15:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.5, 1.3))
    return image

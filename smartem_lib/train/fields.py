"""Training fields: places whose image can be had at several dwell times, with their targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np

from smartem_lib.train.augment import Crop
from smartem_lib.train.microscopes import Detector, flawed

_SLIP_PX = 15
_FINISHED_DWELL_NS = 155
_SIMULATED_DWELLS_NS = tuple(np.geomspace(25, 3200, 29).tolist())


@dataclass(frozen=True)
class View:
    """A randomly placed and turned square of a field."""

    scan: Callable[[float], np.ndarray]
    dwells_ns: Sequence[float]
    reference: np.ndarray
    """The least noisy image there is."""
    targets: np.ndarray
    """(channel, y, x), from 0 to 1."""
    before: np.ndarray | None = None
    """A finished scan of the section before, not quite in the same place."""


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
    before: np.ndarray | None = None
    """The aligned section before it."""
    recorded_noise: Path | None = None

    def view(self, side_px: int, rng: np.random.Generator) -> View:
        warp = Crop.random(self.source.shape, side_px, rng)
        clean = flawed(warp(self.source, cv2.INTER_CUBIC), rng)
        targets = np.array([warp(plane, cv2.INTER_LINEAR) / 255 for plane in self.targets])
        detector = Detector.random(clean, rng, self.recorded_noise)
        scan = partial(detector.scan, clean, rng=rng)
        before = None
        if self.before is not None:
            moved = warp.slipped(_SLIP_PX, rng)(self.before, cv2.INTER_CUBIC)
            before = detector.scan(moved, _FINISHED_DWELL_NS, rng)
        return View(scan, _SIMULATED_DWELLS_NS, detector.stored(clean), targets, before)

"""Isotropic reconstruction, in overlapping patches that are blended into whole shards."""

import shutil
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import progress
from smartem_lib.core.workers import Workers
from smartem_lib.restore.axial import Axial
from smartem_lib.restore.restorers import load_restorer
from smartem_lib.restore.source import SourceVolume
from smartem_lib.store.volume import Volume

MIN_SECTIONS = 4
MAX_FACTOR = 20
PATCH = 256
"""Voxels from one patch to the next, along each axis."""
_MARGIN = 16
# Turns about z, and whether z is reversed. Two make the network see both xz and yz planes.
_VIEWS = [(0, False), (1, False)]
_ALL_VIEWS = list(product(range(4), (False, True)))


def output_depth(sections: int, factor: float) -> int:
    return round(sections * factor)


def section_of(plane: int, factor: float, sections: int) -> int:
    return min(int((plane + 0.5) / factor), sections - 1)


def check_size(name: object, shape: tuple[int, ...], factor: float) -> None:
    if not 1 <= factor <= MAX_FACTOR:
        raise SmartEMError(
            f"{name}: the factor is {factor:g}, and must be from 1 to {MAX_FACTOR}. It is the "
            "section thickness divided by the pixel size."
        )
    if shape[0] < MIN_SECTIONS:
        found = "is a 2D image" if shape[0] == 1 else f"has only {shape[0]} sections"
        raise SmartEMError(f"{name}: {found}. Give a stack of at least {MIN_SECTIONS} sections.")


def scratch_bytes(shape: tuple[int, ...], factor: float) -> float:
    """Two layers of patches wait to be blended, each with its uncertainty, in 16 bits."""
    planes = min(output_depth(shape[0], factor), 2 * PATCH)
    return planes * shape[1] * shape[2] * 4 * (1 + 2 * _MARGIN / PATCH) ** 3


@dataclass(frozen=True)
class Reconstructor:
    model: Path
    source: SourceVolume
    factor: float
    output: Volume
    uncertainty: Volume | None = None
    """If given, all eight rotations are averaged, and this gets their standard deviation."""
    patch: int = PATCH

    def run(self, workers: Workers) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._scratch.mkdir()
        layers = range(0, self.output.depth, self.patch)
        for first in progress(layers, "isotropic layers", len(layers)):
            sections = Axial.of_planes(*self._planes(first), self.factor, self.source.volume.depth)[
                0
            ]
            filled = self.source.volume.filled_blocks(sections)
            if not self.source.zero_is_blank:
                filled = [self.output.box()]
            patches = sorted({patch for box in filled for patch in self._patches_over(box)})
            workers.map(partial(self._predict, first), patches, "isotropic")
            # The last planes of a layer wait for the next one, which overlaps them.
            end = self.output.depth if first == layers[-1] else first + self.patch - _MARGIN
            planes = range(max(first - _MARGIN, 0), end)
            workers.map(partial(self._blend, first, planes), self.output.blocks(), "blend")
            for path in self._scratch.glob(f"{first - self.patch}_*"):
                path.unlink()
        shutil.rmtree(self._scratch)

    @property
    def _scratch(self) -> Path:
        return self.output.path.with_name(f".{self.output.path.name}.patches")

    def _file(self, first: int, patch: Box) -> Path:
        return self._scratch / f"{first}_{patch.top}_{patch.left}.npy"

    def _planes(self, first: int) -> tuple[int, int]:
        return max(first - _MARGIN, 0), min(first + self.patch + _MARGIN, self.output.depth)

    def _patches_over(self, box: Box) -> list[Box]:
        frame, reach = self.output.box(), box.grow(_MARGIN).intersect(self.output.box())
        top, left = (reach.origin // self.patch * self.patch).tolist()
        corners = product(
            range(top, reach.bottom, self.patch), range(left, reach.right, self.patch)
        )
        return [Box.of((self.patch,) * 2, *at).grow(_MARGIN).intersect(frame) for at in corners]

    def _predict(self, first: int, patch: Box) -> None:
        needed, axial = Axial.of_planes(*self._planes(first), self.factor, self.source.volume.depth)
        sections, measured = self.source.read(needed, patch)
        restorer = load_restorer(self.model, "isotropic")
        views = _ALL_VIEWS if self.uncertainty else _VIEWS
        moments = np.zeros((1 + bool(self.uncertainty), axial.planes, *patch.shape), np.float32)
        for turns, is_reversed in views if measured.any() else ():
            step = -1 if is_reversed else 1
            turned = np.ascontiguousarray(np.rot90(sections, turns, (1, 2))[::step])
            planes = restorer.upsample(turned, axial.flipped() if is_reversed else axial)
            planes = np.rot90(planes[::step], -turns, (1, 2))
            for power, moment in enumerate(moments, 1):
                moment += planes**power / len(views)
        moments[1:] = np.sqrt(np.maximum(moments[1:] - moments[0] ** 2, 0))
        moments[0] = axial.consistent(moments[0].swapaxes(0, 1), sections.swapaxes(0, 1)).swapaxes(
            0, 1
        )
        np.save(self._file(first, patch), moments.astype(np.float16))

    def _blend(self, layer: int, planes: range, box: Box) -> None:
        frame = self.output.box()
        patches = [
            (self._planes(first), patch, np.load(path, mmap_mode="r"))
            for first, patch in product((layer - self.patch, layer), self._patches_over(box))
            if (path := self._file(first, patch)).exists()
        ]
        for z in planes if patches else ():
            total = np.zeros((len(patches[0][2]), *box.shape), np.float32)
            weights = np.full(box.shape, 1e-20, np.float32)
            for (first, last), patch, moments in patches:
                if first <= z < last:
                    shared = patch.intersect(box)
                    rows = _ramp(patch.top, patch.bottom, frame.bottom)
                    columns = _ramp(patch.left, patch.right, frame.right)
                    down, across = shared.within(patch)
                    weight = np.outer(rows[down], columns[across])
                    weight *= _ramp(first, last, self.output.depth)[z - first]
                    total[:, *shared.within(box)] += weight * moments[:, z - first, down, across]
                    weights[shared.within(box)] += weight
            self._write(z, box, total / weights)

    def _write(self, z: int, box: Box, moments: np.ndarray) -> None:
        section = section_of(z, self.factor, self.source.volume.depth)
        imaged = self.source.read([section], box)[1][0]
        self.output.write(z, box, self.source.as_counts(moments[0]) * imaged)
        if self.uncertainty:
            spread = moments[1] * self.source.levels.contrast * imaged
            if self.uncertainty.dtype == np.uint8:
                spread = np.rint(spread).clip(0, 255)
            self.uncertainty.write(z, box, spread.astype(self.uncertainty.dtype))


def _ramp(start: int, end: int, size: int) -> np.ndarray:
    """Falls to nearly 0 at a patch's cut ends, where the network lacks context."""
    at = np.arange(start, end, dtype=np.float32) + 0.5
    rising, falling = (at - start) / (2 * _MARGIN), (end - at) / (2 * _MARGIN)
    ramp = np.minimum(np.where(start > 0, rising, 1), np.where(end < size, falling, 1)).clip(0, 1)
    return np.asarray(ramp**2 * (3 - 2 * ramp), np.float32)

"""A section's mask of sound tissue: a picture over its montage, in which 0 is spoiled."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import nearest
from smartem_lib.readers.images import Page
from smartem_lib.register.montage import Montage
from smartem_lib.register.thumbnail import read_mask
from smartem_lib.store.arrays import Folders
from smartem_lib.store.pictures import write_image
from smartem_lib.store.tiles import PlacedTile

_STEP_PX = 4


@dataclass(frozen=True)
class SpoiledMask:
    cells: np.ndarray
    """True where it is spoiled, at any resolution."""
    box: Box
    """What it covers, in the section frame."""

    @classmethod
    def load(cls, masks: Folders, section: str, box: Box) -> Self:
        return cls(Page(masks / f"{section}.png").read_labels() == 0, box)

    @classmethod
    def painted(cls, folder: Path | None, montage: Montage) -> Self | None:
        sound = read_mask(folder, montage.mosaic.name, montage.box)
        return None if sound is None else cls(~sound, montage.box)

    def save(self, folder: Path, section: str) -> None:
        write_image(folder / f"{section}.png", ~self.cells * np.uint8(255))

    @property
    def share(self) -> float:
        return float(self.cells.mean())

    @property
    def is_whole(self) -> bool:
        return bool(self.cells.all())

    def at(self, points: np.ndarray) -> np.ndarray:
        shares = (points - self.box.origin + 0.5) / self.box.shape
        return nearest(self.cells, shares * self.cells.shape - 0.5)

    def over(self, tile: PlacedTile) -> np.ndarray:
        """In the tile's own frame. It is one pixel, if that says it all."""
        bounds, per_px = tile.to_section.bounds(), np.divide(self.cells.shape, self.box.shape)
        corners = (np.reshape(bounds, (2, 2)) - self.box.origin) * per_px
        under = self.cells[Box.around(corners).intersect(Box.of(self.cells.shape)).slices]
        if under.all() or not under.any():
            return np.full((1, 1), under.any())
        return self.at(
            tile.to_section(Box.of(tile.shape).lattice(*np.array(tile.shape) // _STEP_PX))
        )

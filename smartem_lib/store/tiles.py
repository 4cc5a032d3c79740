"""A handle on one tile, small enough to send to a worker, and the results kept for each tile."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib import __version__
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.pipeline.project import Project
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.raw import RawStore, SectionRecord
from smartem_lib.store.scans import Fusion, TileScans
from smartem_lib.store.tile_file import read_tile


@dataclass(frozen=True)
class TileRef:
    path: Path
    sha256: str
    work: Path
    box: Box
    pixel_nm: float
    bright_membranes: bool

    @property
    def name(self) -> str:
        return self.path.stem

    def scans(self) -> TileScans:
        return read_tile(self.path, self.sha256)

    def dark(self, image: np.ndarray) -> np.ndarray:
        """`image` with dark membranes."""
        return -image.astype(np.float32) if self.bright_membranes else image

    def fused(self) -> Fusion:
        fusion = self.scans().fuse()
        fusion.image = self.dark(fusion.image)
        return fusion

    def load(self, layer: str) -> dict[str, np.ndarray]:
        return load_arrays(self._layer_path(layer))

    def keep(self, layer: str, depends_on: Any, make: Callable[[], dict[str, Any]]) -> None:
        """Store `make()`, unless a killed or earlier job already stored the same thing."""
        key = value_digest([__version__, self.sha256, self.bright_membranes, depends_on])
        try:
            if self.load(layer)["key"] == key:
                return
        except SmartEMError:
            pass
        save_arrays(self._layer_path(layer), key=key, **make())

    def _layer_path(self, layer: str) -> Path:
        return self.work / layer / f"{self.name}.npz.zst"


def tile_refs(project: Project, sections: Iterable[SectionRecord]) -> list[TileRef]:
    raw = RawStore(project.raw)
    return [
        TileRef(
            raw.tile_path(section.name, tile.name),
            tile.sha256,
            project.work(section.name, ""),
            tile.box,
            section.pixel_nm,
            section.bright_membranes,
        )
        for section in sections
        for tile in section.tiles
    ]


def to_bytes(probability: np.ndarray) -> np.ndarray:
    return (probability * np.float32(255) + np.float32(0.5)).astype(np.uint8)


def from_bytes(stored: np.ndarray) -> np.ndarray:
    return stored * np.float32(1 / 255)

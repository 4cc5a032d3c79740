"""A handle on one tile, small enough to send to a worker, and the results kept for each tile."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib import __version__
from smartem_lib.core.blank import Blank, find_blank, find_padding
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import value_digest
from smartem_lib.core.flaws import Flaws
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.raw import Follow, MosaicRecord, RawStore
from smartem_lib.store.results import Results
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
    not_tissue: tuple[str, ...] = ()
    follow: Follow | None = None

    @property
    def name(self) -> str:
        return self.path.stem

    def scans(self) -> TileScans:
        return read_tile(self.path, self.sha256, self.follow)

    def dark(self, image: np.ndarray) -> np.ndarray:
        """`image` with dark membranes."""
        return -image.astype(np.float32) if self.bright_membranes else image

    def fused(self) -> Fusion:
        fusion = self.scans().fuse()
        fusion.image = self.dark(fusion.image)
        return fusion

    def blank(self, scans: TileScans) -> Blank:
        return find_blank(scans.scan, self.pixel_nm, self.not_tissue)

    def padding(self, scans: TileScans) -> np.ndarray | None:
        return find_padding(scans.scan) if "padding" in self.not_tissue else None

    def tissue(self) -> Fusion:
        """Like `fused`, but NaN where there is none."""
        scans = self.scans()
        fusion = scans.fuse()
        fusion.image = self.blank(scans).only_tissue(self.dark(fusion.image))
        return fusion

    def load(self, layer: str) -> dict[str, np.ndarray]:
        return load_arrays(self._layer_path(layer))

    def keep(self, layer: str, depends_on: Any, make: Callable[[], dict[str, Any]]) -> None:
        """Store `make()`, unless a killed or earlier job already stored the same thing."""
        seen_as = self.bright_membranes, self.not_tissue
        key = value_digest([__version__, self.sha256, *seen_as, depends_on])
        with suppress(SmartEMError):
            if self.load(layer)["key"] == key:
                return
        save_arrays(self._layer_path(layer), key=key, **make())

    def _layer_path(self, layer: str) -> Path:
        return self.work / layer / f"{self.name}.npz.zst"


@dataclass(frozen=True)
class PlacedTile:
    ref: TileRef
    to_section: Warp
    gain: float
    offset: float
    flaws: Flaws | None = field(default=None, kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.ref.box.shape

    def in_tile(self, points: np.ndarray) -> np.ndarray:
        """Where it shows these (y, x, 2) points of the section."""
        true = self.to_section.inverse(points, 2)
        if self.flaws and self.flaws.distortion:
            return self.flaws.distortion.scanned(true, self.shape, self.flaws.frame)
        return true

    def displayed(self, dark_image: np.ndarray) -> np.ndarray:
        """The whole tile, on the section's 8-bit scale. 0 is kept for what was not imaged."""
        if self.flaws and self.flaws.shading:
            dark_image = self.flaws.shading.removed_from(dark_image, self.shape, self.flaws.frame)
        shown = np.multiply(dark_image, self.gain, dtype=np.float32)
        shown += np.float32(self.offset)
        return np.asarray(np.clip(shown, 1, 255, out=shown))


def tile_refs(raw: RawStore, results: Results, mosaics: Iterable[MosaicRecord]) -> list[TileRef]:
    return [
        TileRef(
            raw.tile_path(mosaic.name, tile.name),
            tile.sha256,
            results.work(mosaic.name, ""),
            tile.box,
            mosaic.pixel_nm,
            mosaic.bright_membranes,
            mosaic.not_tissue,
            raw.follow,
        )
        for mosaic in mosaics
        for tile in mosaic.tiles
    ]


def to_bytes(probability: np.ndarray) -> np.ndarray:
    return (probability * np.float32(255) + np.float32(0.5)).astype(np.uint8)


def from_bytes(stored: np.ndarray) -> np.ndarray:
    return stored * np.float32(1 / 255)

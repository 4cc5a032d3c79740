"""Handles on the mosaics and tiles of raw/, small enough to send to a worker."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from smartem_lib.core.blank import Blank, find_blank, find_padding
from smartem_lib.core.files import write_record
from smartem_lib.core.flaws import Flaws
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import resize_labels
from smartem_lib.core.workers import Workers
from smartem_lib.store.arrays import SUFFIX, load_arrays, pack
from smartem_lib.store.inventory import building
from smartem_lib.store.raw import MosaicRecord, RawStore
from smartem_lib.store.scans import Fusion, TileScans
from smartem_lib.store.tile_file import read_tile


@dataclass(frozen=True)
class TileRef:
    path: Path
    sha256: str
    box: Box
    pixel_nm: float
    bright_membranes: bool
    not_tissue: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.path.stem

    def file_in(self, folder: Path) -> Path:
        """Where a folder of results for each tile holds this one's."""
        return folder / self.path.parent.name / f"{self.name}{SUFFIX}"

    def borders_in(self, folder: Path) -> dict[str, np.ndarray]:
        return load_arrays(self.file_in(folder), {"border": (np.uint8, 2), "depth": (np.uint8, 2)})

    def segments_in(self, folder: Path) -> np.ndarray:
        labels = load_arrays(self.file_in(folder), {"labels": (np.integer, 2)})["labels"]
        return labels.astype(np.uint32, copy=False)

    def scans(self) -> TileScans:
        return read_tile(self.path, self.sha256)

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


@dataclass(frozen=True)
class PlacedTile:
    ref: TileRef
    to_section: Warp
    gain: float
    offset: float
    flaws: Flaws | None = field(default=None, kw_only=True)
    spoiled: np.ndarray | None = field(default=None, kw_only=True)
    """A mask of any resolution over the tile."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.ref.box.shape

    def segments_in(self, folder: Path) -> np.ndarray:
        """0 where it is spoiled. What was joined only through there falls apart."""
        labels = self.ref.segments_in(folder)
        if self.spoiled is None or not self.spoiled.any():
            return labels
        import cc3d

        sound = labels * ~resize_labels(self.spoiled, labels.shape)
        return np.asarray(cc3d.connected_components(sound, connectivity=4, out_dtype=np.uint32))

    def in_tile(self, points: np.ndarray) -> np.ndarray:
        """Where it shows these (y, x, 2) points of the section."""
        true = self.to_section.inverse(points, 2)
        if self.flaws and self.flaws.distortion:
            return self.flaws.distortion.scanned(true, self.shape, self.flaws.frame)
        return true

    def in_section(self, points: np.ndarray) -> np.ndarray:
        """The reverse of `in_tile`, for (n, 2) points."""
        if self.flaws and self.flaws.distortion:
            points = self.flaws.distortion.corrected(points, self.flaws.frame)
        return self.to_section(points)

    def displayed(self, dark_image: np.ndarray) -> np.ndarray:
        """The whole tile, on the section's 8-bit scale. 0 is kept for what was not imaged."""
        if self.flaws and self.flaws.shading:
            dark_image = self.flaws.shading.removed_from(dark_image, self.shape, self.flaws.frame)
        shown = np.multiply(dark_image, self.gain, dtype=np.float32)
        shown += np.float32(self.offset)
        return np.asarray(np.clip(shown, 1, 255, out=shown))


@dataclass(frozen=True)
class Mosaics:
    """Some mosaics of raw/, and how the user says that they look."""

    raw: str | Path
    z: Mapping[str, int]
    """The plane of each, by name."""
    membranes: str = "auto"
    not_tissue: Sequence[str] = ()

    def __getitem__(self, name: str) -> MosaicRecord:
        """Any that raw/ holds. Those in `z` get the plane that the user's order gives them."""
        mosaic = self.store.read_mosaic(name).seen_as(self.membranes, tuple(self.not_tissue))
        return mosaic.model_copy(update={"index": self.z.get(name, mosaic.index)})

    def __iter__(self) -> Iterator[MosaicRecord]:
        return map(self.__getitem__, self.z)

    @property
    def store(self) -> RawStore:
        return RawStore(Path(self.raw).absolute())

    @property
    def planes(self) -> list[int]:
        return sorted(set(self.z.values()))

    def write_manifest(self, path: Path) -> None:
        """With a digest of each one's tiles, so that it changes whenever they do."""
        write_record(path, {"sections": {mosaic.name: mosaic.digest for mosaic in self}})

    def tiles(self, *mosaics: MosaicRecord) -> list[TileRef]:
        """Of these, or else of all."""
        store = self.store
        return [
            TileRef(
                store.tile_path(mosaic.name, tile.name),
                tile.sha256,
                tile.box,
                mosaic.pixel_nm,
                mosaic.bright_membranes,
                mosaic.not_tissue,
            )
            for mosaic in mosaics or self
            for tile in mosaic.tiles
        ]


@contextmanager
def building_tiles(out: Path, workers: Workers) -> Iterator[Path]:
    """Yield a place for each tile's `file_in`. It becomes `out`, with one file for each mosaic."""
    with building(out, workers) as folder:
        yield folder
        for mosaic in filter(Path.is_dir, list(folder.iterdir())):
            pack(mosaic)


def to_bytes(probability: np.ndarray) -> np.ndarray:
    return (probability * np.float32(255) + np.float32(0.5)).astype(np.uint8)


def from_bytes(stored: np.ndarray) -> np.ndarray:
    return stored * np.float32(1 / 255)

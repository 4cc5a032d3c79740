"""A stitched mosaic: where its tiles lie, and its picture at any binning."""

import math
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.flaws import Distortion, Flaws, Shading
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.core.workers import Workers
from smartem_lib.register.render import TASK_PX, Block, imaged_layer, plan_blocks, render_blocks
from smartem_lib.register.thumbnail import Thumbnail
from smartem_lib.store.arrays import SUFFIX, Folders, load_arrays, save_arrays
from smartem_lib.store.inventory import building, files_under, write_inventory
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tiles import Mosaics, PlacedTile, TileRef
from smartem_lib.store.volume import Volume

_PIECE = re.compile(r"_p\d+-\d+$")
_STITCHED = {"lattices": (np.number, 4), "brightness": (np.number, 2)}
_ALIGNED = {"affine": (np.number, 2), "box": (np.integer, 1), "offsets": (np.number, 3)}
_PREVIEW_PX = 6144
_THUMBNAIL_BLOCK_PX = 2048


def scan_names(mosaic: MosaicRecord) -> list[str]:
    """The same for the pieces in which a very large scan is stored."""
    return [_PIECE.sub("", tile.name) for tile in mosaic.tiles]


def scan_frames(mosaic: MosaicRecord) -> list[Box]:
    """For each tile, the whole scan in the tile's own pixels."""
    wholes: dict[str, Box] = {}
    for name, tile in zip(names := scan_names(mosaic), mosaic.tiles, strict=True):
        whole = wholes.get(name, tile.box)
        wholes[name] = Box(*map(min, whole[:2], tile.box[:2]), *map(max, whole[2:], tile.box[2:]))
    return [wholes[name].shift(*-t.box.origin) for name, t in zip(names, mosaic.tiles, strict=True)]


def save_montage(
    path: Path,
    warps: Sequence[Warp],
    brightness: np.ndarray,
    shading: Shading | None,
    distortion: Distortion | None,
) -> None:
    lattices = np.array([warp.mapped_lattice() for warp in warps])
    arrays = {"lattices": lattices, "brightness": brightness}
    if shading:
        arrays["shading"] = np.array([shading.level, shading.slope, *shading.weights])
    if distortion:
        arrays["distortion"] = np.array(distortion.weights)
    save_arrays(path, **arrays)


def _stored_flaws(mosaic: MosaicRecord, stored: Mapping[str, np.ndarray]) -> list[Flaws]:
    shading, distortion = None, None
    if "shading" in stored:
        level, slope, *weights = stored["shading"].tolist()
        shading = Shading(tuple(weights), level, slope)
    if "distortion" in stored:
        distortion = Distortion(tuple(map(tuple, stored["distortion"].tolist())))
    return [Flaws(frame, shading, distortion) for frame in scan_frames(mosaic)]


@dataclass(frozen=True)
class Montage:
    mosaic: MosaicRecord
    tiles: list[PlacedTile]
    box: Box
    """In the section frame."""

    @classmethod
    def load(cls, mosaic: MosaicRecord, refs: Sequence[TileRef], path: Path) -> Self:
        stored = load_arrays(path, _STITCHED)
        for name in _STITCHED:
            if (len(stored[name]), stored[name].shape[-1]) != (len(refs), 2):
                raise SmartEMError(
                    f"{path}: the array '{name}' needs pairs of numbers for each of {len(refs)} "
                    "tiles. Change the rule that writes it, as docs/files.md describes."
                )
        tiles = [
            PlacedTile(
                ref, Warp.from_lattice(Box.of(ref.box.shape), lattice), gain, offset, flaws=flaws
            )
            for ref, lattice, (gain, offset), flaws in zip(
                refs,
                stored["lattices"],
                stored["brightness"].tolist(),
                _stored_flaws(mosaic, stored),
                strict=True,
            )
        ]
        return cls(mosaic, tiles, Box.around(stored["lattices"].round(3)))

    def picture_to_section(self, binning: float) -> Warp:
        origin = self.box.origin + (binning - 1) / 2
        return Warp.from_affine(np.column_stack([np.eye(2) * binning, origin]), self.box)

    def write_picture(
        self,
        path: Path,
        binning: float,
        section_nm: float,
        block_px: int,
        workers: Workers,
        only_tissue: bool = False,
    ) -> Volume:
        rows, columns = (math.ceil(side / binning) for side in self.box.shape)
        voxel_nm = section_nm, self.mosaic.pixel_nm * binning
        shape = 1, rows, columns
        volume = Volume.create(path, shape, "uint8", voxel_nm, block_px, keep=True)
        blocks = plan_blocks(0, volume.blocks(), [(self.picture_to_section(binning), self.tiles)])
        read = partial(binned_tile, binning, only_tissue)
        label = f"montage {self.mosaic.name}"
        render_blocks({"fused": volume}, blocks, read, workers, label, task_px=TASK_PX / binning)
        volume.build_pyramid([0], workers)
        return volume

    def thumbnail(self, thumbnails: Folders) -> tuple[Thumbnail, Warp]:
        """The stored thumbnail, and the map from its pixels to the section frame."""
        volume = Volume(thumbnails / f"{self.mosaic.name}.ome.zarr")
        binning = volume.voxel_nm[1] / self.mosaic.pixel_nm
        return Thumbnail(volume), self.picture_to_section(round(binning, 9))


@dataclass(frozen=True)
class Montages:
    """Some stitched mosaics, and where the alignment has put them."""

    mosaics: Mosaics
    stitched: Folders | Path
    alignment: Folders | Path

    @classmethod
    def open(
        cls,
        sections: Mapping[str, Any],
        stitched: Path | Sequence[Path],
        alignment: Path | Sequence[Path] = (),
    ) -> Self:
        """`sections` has the fields of `Mosaics`."""
        return cls(Mosaics(**sections), Folders(stitched), Folders(alignment))

    def __getitem__(self, name: str) -> Montage:
        mosaic = self.mosaics[name]
        return Montage.load(mosaic, self.mosaics.tiles(mosaic), self.stitched / f"{name}{SUFFIX}")

    def __iter__(self) -> Iterator[Montage]:
        return map(self.__getitem__, self.mosaics.z)

    def by_plane(self) -> Iterator[list[Montage]]:
        """A plane has one montage, or one for each of its regions."""
        for _, in_plane in groupby(self, lambda montage: montage.mosaic.index):
            yield list(in_plane)

    def to_section(self, name: str) -> Warp:
        """The map from the volume frame to this mosaic's section frame."""
        stored = load_arrays(self.alignment / f"{name}{SUFFIX}", _ALIGNED)
        return Warp(stored["affine"], Box(*stored["box"].tolist()), stored["offsets"])

    def blocks(self, plane: Sequence[Montage], volume: Volume) -> list[Block]:
        placements = [(self.to_section(each.mosaic.name), each.tiles) for each in plane]
        return plan_blocks(plane[0].mosaic.index, volume.blocks(), placements)


def save_alignment(folder: Path, mosaic: str, volume_to_section: Warp) -> Path:
    return save_arrays(folder / f"{mosaic}{SUFFIX}", **vars(volume_to_section))


def publish_montages(
    montages: Montages, inventory: Path, section_nm: float, block_px: int, workers: Workers
) -> None:
    """At full resolution, and as a picture that any viewer opens."""
    paths = [inventory.parents[1] / f"{name}.ome.zarr" for name in montages.mosaics.z]
    for path in () if workers.is_resumed else paths:
        shutil.rmtree(path, ignore_errors=True)
    files = []
    for montage, path in zip(montages, paths, strict=True):
        volume = montage.write_picture(path, 1, section_nm, block_px, workers)
        preview = path.with_name(f"{montage.mosaic.name}.png")
        write_image(preview, volume.read(0, level=volume.level_within(_PREVIEW_PX)))
        files += [preview, *files_under(path)]
    write_inventory(inventory, files, workers)


def write_thumbnails(
    montages: Montages, out: Path, pixel_nm: float, overview_nm: float | None, workers: Workers
) -> None:
    """Their thickness is nominal, because thumbnails are never stacked."""
    with building(out, workers) as folder:
        for montage in montages:
            path = folder / f"{montage.mosaic.name}.ome.zarr"
            binning = _thumbnail_binning(montage.mosaic, pixel_nm, overview_nm)
            montage.write_picture(path, binning, 1, _THUMBNAIL_BLOCK_PX, workers, only_tissue=True)


def binned_tile(binning: float, only_tissue: bool, tile: PlacedTile) -> dict[str, np.ndarray]:
    scans = tile.ref.scans()
    image, blank = tile.ref.dark(scans.fuse().image), tile.ref.blank(scans)
    shown = tile.displayed(resize(image, scaled_shape(image.shape, 1 / binning)))
    return {"fused": shown} | imaged_layer(
        blank.either if only_tissue else blank.padding, shown.shape
    )


def _thumbnail_binning(mosaic: MosaicRecord, wanted_nm: float, overview_nm: float | None) -> float:
    """A region gets the very pixel size of the overview that it is matched to."""
    if overview_nm and mosaic.region not in (None, OVERVIEW):
        return overview_nm / mosaic.pixel_nm
    return max(round(wanted_nm / mosaic.pixel_nm), 1)

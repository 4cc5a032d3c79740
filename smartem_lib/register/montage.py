"""A stitched mosaic: where its tiles lie, and its picture at any binning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.flaws import Distortion, Flaws, Shading
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.core.workers import Workers
from smartem_lib.register.flaws import scan_frames
from smartem_lib.register.render import imaged_layer, plan_blocks, render_volumes
from smartem_lib.register.thumbnail import Thumbnail
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import MosaicRecord, RawStore
from smartem_lib.store.results import Results
from smartem_lib.store.tiles import PlacedTile, tile_refs
from smartem_lib.store.volume import Volume

_PREVIEW_PX = 6144
# A block of a binned picture still reads every tile under it, so it is kept small.
_THUMBNAIL_BLOCK_PX = 1024


def save_montage(
    results: Results,
    mosaic: str,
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
    save_arrays(results.work(mosaic, "stitch.npz.zst"), **arrays)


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
    def load(cls, raw: RawStore, results: Results, mosaic: MosaicRecord) -> Self:
        stored = load_arrays(results.work(mosaic.name, "stitch.npz.zst"))
        refs = tile_refs(raw, results, [mosaic])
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
        volume = Volume.create(path, (1, rows, columns), "uint8", voxel_nm, block_px)
        blocks = plan_blocks(0, volume.blocks(), [(self.picture_to_section(binning), self.tiles)])
        read = partial(binned_tile, binning, only_tissue)
        render_volumes({"fused": volume}, blocks, read, workers, f"montage {self.mosaic.name}")
        return volume

    def publish(self, folder: Path, section_nm: float, block_px: int, workers: Workers) -> None:
        """At full resolution, and as a picture that any viewer opens."""
        path = folder / f"{self.mosaic.name}.ome.zarr"
        volume = self.write_picture(path, 1, section_nm, block_px, workers)
        preview = volume.read(0, level=volume.level_within(_PREVIEW_PX))
        write_image(folder / f"{self.mosaic.name}.png", preview)

    def write_thumbnail(self, results: Results, binning: float, workers: Workers) -> None:
        """Its thickness is nominal, because thumbnails are never stacked."""
        self.write_picture(
            self._thumbnail_path(results),
            binning,
            1,
            _THUMBNAIL_BLOCK_PX,
            workers,
            only_tissue=True,
        )

    def thumbnail(self, results: Results) -> tuple[Thumbnail, Warp]:
        """The stored thumbnail, and the map from its pixels to the section frame."""
        volume = Volume(self._thumbnail_path(results))
        binning = volume.voxel_nm[1] / self.mosaic.pixel_nm
        return Thumbnail(volume), self.picture_to_section(round(binning, 9))

    def _thumbnail_path(self, results: Results) -> Path:
        return results.work(self.mosaic.name, "overview.ome.zarr")


def binned_tile(binning: float, only_tissue: bool, tile: PlacedTile) -> dict[str, np.ndarray]:
    scans = tile.ref.scans()
    image, blank = tile.ref.dark(scans.fuse().image), tile.ref.blank(scans)
    shown = tile.displayed(resize(image, scaled_shape(image.shape, 1 / binning)))
    return {"fused": shown} | imaged_layer(
        blank.either if only_tissue else blank.padding, shown.shape
    )


def thumbnail_binning(mosaic: MosaicRecord, wanted_nm: float, overview_nm: float | None) -> float:
    """A region gets the very pixel size of the overview that it is matched to."""
    if overview_nm and mosaic.region not in (None, OVERVIEW):
        return overview_nm / mosaic.pixel_nm
    return max(round(wanted_nm / mosaic.pixel_nm), 1)

"""A stitched section: where its tiles lie, and its picture at any binning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.pipeline.job import Job
from smartem_lib.pipeline.project import Project
from smartem_lib.readers.images import write_image
from smartem_lib.register.render import PlacedTile, plan_blocks, render_volumes
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.raw import RawStore, SectionRecord
from smartem_lib.store.tiles import tile_refs
from smartem_lib.store.volume import Volume

_PREVIEW_PX = 6144


def save_montage(
    project: Project, section: SectionRecord, warps: Sequence[Warp], brightness: np.ndarray
) -> None:
    lattices = np.array([warp.mapped_lattice() for warp in warps])
    save_arrays(
        project.work(section.name, "stitch.npz.zst"), lattices=lattices, brightness=brightness
    )


@dataclass(frozen=True)
class Montage:
    section: SectionRecord
    tiles: list[PlacedTile]
    box: Box
    """In the section frame."""

    @classmethod
    def load(cls, project: Project, section: SectionRecord) -> Self:
        stored = load_arrays(project.work(section.name, "stitch.npz.zst"))
        tiles = [
            PlacedTile(ref, Warp.from_lattice(Box.of(ref.box.shape), lattice), *brightness.tolist())
            for ref, lattice, brightness in zip(
                tile_refs(project, [section]), stored["lattices"], stored["brightness"], strict=True
            )
        ]
        return cls(section, tiles, Box.around(stored["lattices"].round(3)))

    def picture_to_section(self, binning: float) -> Warp:
        origin = self.box.origin + (binning - 1) / 2
        return Warp.from_affine(np.column_stack([np.eye(2) * binning, origin]), self.box)

    def write_picture(self, job: Job, path: Path, binning: float) -> Volume:
        shape = (1, *(math.ceil(side / binning) for side in self.box.shape))
        voxel_nm = job.config.wafer.section_nm, self.section.pixel_nm * binning
        # A block of a binned picture still reads every tile under it, so it is kept small.
        block_px = (
            job.config.compute.block_px if binning == 1 else min(job.config.compute.block_px, 1024)
        )
        volume = Volume.create(path, shape, "uint8", voxel_nm, block_px)  # type: ignore[arg-type]
        blocks = plan_blocks(0, volume.blocks(), [(self.picture_to_section(binning), self.tiles)])
        read = partial(binned_tile, binning)
        render_volumes({"fused": volume}, blocks, read, job.workers, f"montage {self.section.name}")
        return volume


def binned_tile(binning: float, tile: PlacedTile) -> dict[str, np.ndarray]:
    image = tile.ref.fused().image
    return {"fused": tile.displayed(resize(image, scaled_shape(image.shape, 1 / binning)))}


def overview_binning(job: Job, section: SectionRecord) -> float:
    """A region gets the very pixel size of the overview that it is matched to."""
    if section.region not in (None, OVERVIEW):
        acquisition = RawStore(job.project.raw).read_acquisition()
        if acquisition and acquisition.overview_nm:
            return acquisition.overview_nm / section.pixel_nm
    return max(round(job.config.align.pixel_nm / section.pixel_nm), 1)


def overview_stage(job: Job) -> None:
    for section in job.sections:
        path = job.project.work(section.name, "overview.ome.zarr")
        Montage.load(job.project, section).write_picture(job, path, overview_binning(job, section))


def montage_stage(job: Job) -> None:
    for section in job.sections:
        folder = job.project.results / "montages"
        volume = Montage.load(job.project, section).write_picture(
            job, folder / f"{section.name}.ome.zarr", 1
        )
        write_image(
            folder / f"{section.name}.png", volume.read(0, level=volume.level_within(_PREVIEW_PX))
        )

"""The stage that marks what inpainting should replace."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import nearest
from smartem_lib.pipeline.job import Job
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import PlacedTile, render_volumes
from smartem_lib.register.stack import (
    create_volume,
    montages_by_plane,
    plane_blocks,
    read_alignment,
    unmatched,
)
from smartem_lib.register.thumbnail import read_mask
from smartem_lib.store.volume import Volume

_SPOILING_FLAGS = {"blank", "blurred", "saturated"}
_MASK_STEP_PX = 4
_MARK = 255


@dataclass(frozen=True)
class _MarkedTile(PlacedTile):
    marks: np.ndarray


def defects_stage(job: Job) -> None:
    """Flagged tiles, masked defects, sections that match no other, and those that are left out."""
    defects, fused = create_volume(job, "defects"), Volume(job.project.volume("fused"))
    alignment = read_alignment(job.project)
    # A section that starts a new chain of matches is sound.
    strays = set(unmatched(alignment).section) - set(alignment.partner)
    for montages in montages_by_plane(job):
        marked = [_marked(job, m, m.section.name in strays) for m in montages]
        if any(tile.marks.any() for montage in marked for tile in montage.tiles):  # type: ignore[attr-defined]
            blocks = plane_blocks(job.project, marked, defects)
            render_volumes({"marks": defects}, blocks, _read_marks, job.workers, "defects")  # type: ignore[arg-type]
    planes = job.params["planes"]
    if not job.sections[0].region:
        lost = sorted(set(range(fused.depth)) - set(planes))
    else:
        lost = [z for z in job.params["bad_planes"] if z < fused.depth and z not in planes]
    nearest_of = {z: planes[np.abs(np.subtract(planes, z)).argmin()] for z in lost}
    blocks_lost = [
        (z, at, box) for z, at in nearest_of.items() for box in fused.filled_blocks([at])
    ]
    job.workers.map(partial(_mark_like, fused, defects), blocks_lost, "lost sections")


def _marked(job: Job, montage: Montage, is_stray: bool) -> Montage:
    folders = job.config.align.fold_masks, job.config.restore.defect_masks
    masks = [
        read_mask(job.project.optional_path(f), montage.section.name, montage.box) for f in folders
    ]
    tiles: list[PlacedTile] = []
    for tile, record in zip(montage.tiles, montage.section.tiles, strict=True):
        is_spoiled = is_stray or not _SPOILING_FLAGS.isdisjoint(record.flags)
        marks = np.full((1, 1), is_spoiled)
        for mask in (mask for mask in masks if mask is not None):
            points = Box.of(record.box.shape).lattice(*np.array(record.box.shape) // _MASK_STEP_PX)
            in_montage = (tile.to_section(points) - montage.box.origin + 0.5) / montage.box.shape
            marks = marks | nearest(mask, in_montage * mask.shape - 0.5)
        tiles.append(_MarkedTile(**vars(tile), marks=marks))
    return replace(montage, tiles=tiles)


def _read_marks(tile: _MarkedTile) -> dict[str, np.ndarray]:
    return {"marks": tile.marks * np.uint16(_MARK)}


def _mark_like(fused: Volume, defects: Volume, block: tuple[int, int, Box]) -> None:
    """A lost section is taken to have covered what its nearest neighbour does."""
    z, neighbour, box = block
    defects.write(z, box, (fused.read(neighbour, box) > 0) * np.uint8(_MARK))

"""Marking what inpainting should replace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.register.masks import SpoiledMask
from smartem_lib.register.montage import Montage, Montages
from smartem_lib.register.quality import unmatched
from smartem_lib.register.render import render_blocks
from smartem_lib.register.thumbnail import read_mask
from smartem_lib.store.filling import create_like, filling
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume

_SPOILING_FLAGS = {"blank", "blurred", "saturated"}
_MARK = 255


@dataclass(frozen=True)
class _MarkedTile(PlacedTile):
    marks: np.ndarray


def mark_defects(
    montages: Montages,
    alignment: pd.DataFrame,
    fused: Volume,
    mask_folders: Sequence[Path | None],
    bad_planes: Sequence[int] | None,
    inventory: Path,
    workers: Workers,
) -> None:
    """Flagged tiles, masked defects, sections that match no other, and those that are lost.

    Every empty plane is lost, or if `bad_planes` are given, only the empty ones among those.
    """
    # A section that starts a new chain of matches is sound.
    strays = set(unmatched(alignment).section) - set(alignment.partner)
    planes = montages.mosaics.planes
    empty = sorted(set(range(fused.depth)) - set(planes))
    lost = [z for z in empty if bad_planes is None or z in bad_planes]
    nearest_of = {z: planes[np.abs(np.subtract(planes, z)).argmin()] for z in lost}
    create_like(fused, inventory, workers)
    with filling([inventory], None, workers) as (defects,):
        for plane in montages.by_plane():
            marked = [_marked(m, mask_folders, m.mosaic.name in strays) for m in plane]
            if any(tile.marks.any() for montage in marked for tile in montage.tiles):  # type: ignore[attr-defined]
                blocks = montages.blocks(marked, defects)
                render_blocks({"marks": defects}, blocks, _read_marks, workers, "defects")
        gaps = [(z, at, box) for z, at in nearest_of.items() for box in fused.filled_blocks([at])]
        workers.finish(partial(_mark_like, fused, defects), gaps, "lost sections")


def _marked(montage: Montage, mask_folders: Sequence[Path | None], is_stray: bool) -> Montage:
    masks = [read_mask(folder, montage.mosaic.name, montage.box) for folder in mask_folders]
    tiles: list[PlacedTile] = []
    for tile, record in zip(montage.tiles, montage.mosaic.tiles, strict=True):
        is_spoiled = is_stray or not _SPOILING_FLAGS.isdisjoint(record.flags)
        marks = np.full((1, 1), is_spoiled)
        for mask in (mask for mask in masks if mask is not None):
            marks = marks | SpoiledMask(mask, montage.box).over(tile)
        tiles.append(_MarkedTile(**vars(tile), marks=marks))
    return replace(montage, tiles=tiles)


def _read_marks(tile: _MarkedTile) -> dict[str, np.ndarray]:
    return {"marks": tile.marks * np.uint16(_MARK)}


def _mark_like(fused: Volume, defects: Volume, block: tuple[int, int, Box]) -> list[Path]:
    """A lost section is taken to have covered what its nearest neighbour does."""
    z, neighbour, box = block
    return defects.write(z, box, (fused.read(neighbour, box) > 0) * np.uint8(_MARK))

"""Stitching and alignment that change nothing, for a stack that came in aligned."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.levels import STANDARD, Levels, binned, measure_levels
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montages, save_alignment, save_montage
from smartem_lib.store.arrays import SUFFIX
from smartem_lib.store.filling import Frame, create_like, filling
from smartem_lib.store.inventory import building
from smartem_lib.store.tiles import Mosaics, TileRef
from smartem_lib.store.volume import Volume


def keep_tiles(mosaics: Mosaics, mask: Volume | None, out: Path, workers: Workers) -> None:
    """Each section gets one gain and one offset, from the levels of its tissue."""
    with building(out, workers) as folder:
        for mosaic in mosaics:
            tiles = mosaics.tiles(mosaic)
            found = workers.map(partial(_levels, mask, mosaic.index), tiles, "levels")
            mean, contrast = np.median([own for own in found if own] or [STANDARD], axis=0)
            gain = STANDARD.contrast / contrast
            brightness = np.tile([gain, STANDARD.mean - gain * mean], (len(tiles), 1))
            warps = [Warp.from_lattice(Box.of(t.box.shape), t.box.lattice(2, 2)) for t in tiles]
            save_montage(folder / f"{mosaic.name}{SUFFIX}", warps, brightness, None, None)


def _levels(mask: Volume | None, z: int, tile: TileRef) -> Levels | None:
    image = tile.tissue().image
    if mask:
        image = np.where(mask.read(z, tile.box), image, np.float32("nan"))
    return measure_levels(image) if np.isfinite(binned(image, 4)).any() else None


def keep_sections(
    montages: Montages, depth: int, out: Path, workers: Workers
) -> tuple[Frame, pd.DataFrame]:
    first = next(iter(montages))
    with building(out, workers) as folder:
        for name in montages.mosaics.z:
            save_alignment(folder, name, Warp.from_affine(np.eye(2, 3), first.box))
    table = pd.DataFrame(montages.mosaics.z.items(), columns=["section", "z"]).assign(
        partner="",
        matched=False,
        root=True,
        mirrored=False,
        longest=1.0,
        shortest=1.0,
        **dict.fromkeys(["residual_px", "rotation_deg", "deformation_px"], np.nan),
    )
    return Frame(shape=(depth, *first.box.shape), pixel_nm=first.mosaic.pixel_nm), table


def keep_images(mosaics: Mosaics, like: Volume, inventory: Path, workers: Workers) -> None:
    """The imported values themselves, in their own type."""
    sections = [(mosaic.index, mosaics.tiles(mosaic)) for mosaic in mosaics]
    create_like(like, inventory, workers, dtype=sections[0][1][0].scans().scan.dtype.name)
    with filling([inventory], None, workers) as (volume,):
        blocks = [
            (z, box, [tile for tile in tiles if tile.box.intersect(box).area])
            for z, tiles in sections
            for box in volume.blocks()
        ]
        workers.finish(partial(_copy_block, volume), blocks, "images")


def _copy_block(volume: Volume, block: tuple[int, Box, Sequence[TileRef]]) -> list[Path]:
    z, box, tiles = block
    plane = np.zeros(box.shape, volume.dtype)
    for tile in tiles:
        shared = tile.box.intersect(box)
        plane[shared.within(box)] = tile.scans().scan[shared.within(tile.box)]
    return volume.write(z, box, plane)

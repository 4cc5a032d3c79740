"""Borders in an aligned stack of thin sections, seen from its two sides.

A membrane that lies flat in a section is a faint smear there, and a sharp line from the side.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.levels import standardised
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model, load_model
from smartem_lib.store.arrays import save_arrays
from smartem_lib.store.tiles import Mosaics, TileRef, building_tiles, from_bytes, to_bytes

_SLAB_SECTIONS = 48
_HALO_SECTIONS = 16


def predict_across(
    mosaics: Mosaics, model: Path, section_nm: float, out: Path, workers: Workers
) -> None:
    """Every section has the same tiles, so each tile is a stack of its own."""
    columns = zip(*(mosaics.tiles(mosaic) for mosaic in mosaics), strict=True)
    slabs = []
    for tiles in columns:
        for start in range(0, len(tiles), _SLAB_SECTIONS):
            seen = tiles[max(start - _HALO_SECTIONS, 0) : start + _SLAB_SECTIONS + _HALO_SECTIONS]
            first = min(start, _HALO_SECTIONS)
            slabs.append((seen, slice(first, first + _SLAB_SECTIONS)))
    with building_tiles(out, workers) as folder:
        workers.finish(partial(_predict_slab, model, section_nm, folder), slabs, "borders across")


def _predict_slab(
    model: Path, section_nm: float, out: Path, slab: tuple[Sequence[TileRef], slice]
) -> list[Path]:
    tiles, own = slab
    stack = np.array([_levelled(tile.tissue().image) for tile in tiles])
    borders = borders_across(load_model(model, "borders"), stack, (section_nm, tiles[0].pixel_nm))
    return [
        save_arrays(tile.file_in(out), border=border)
        for tile, border in zip(tiles[own], borders[own], strict=True)
    ]


def _levelled(image: np.ndarray) -> np.ndarray:
    """0 where there is no tissue."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.maximum(standardised(image), 1) * np.isfinite(image))


def borders_across(model: Model, stack: np.ndarray, voxel_nm: tuple[float, float]) -> np.ndarray:
    """The mean of the readings in the planes (z, x) and (z, y), in bytes."""
    (section_nm, pixel_nm), borders = voxel_nm, np.zeros(stack.shape, np.uint8)
    for axis in (1, 2):
        for cut, found in zip(
            *(np.moveaxis(own, axis, 0) for own in (stack, borders)), strict=True
        ):
            square = scaled_shape(cut.shape, section_nm / pixel_nm)[0], cut.shape[1]
            image = resize(np.where(cut > 0, cut, np.float32("nan")), square)
            border = predict_borders(model, image, None, pixel_nm)[0]
            found += to_bytes(resize(border, cut.shape)) // 2
    return borders


def from_three_sides(border: np.ndarray, across: np.ndarray) -> np.ndarray:
    """A section's own map counts as one reading, and `borders_across` as two."""
    return np.asarray((border + 2 * resize(from_bytes(across), border.shape)) / 3)

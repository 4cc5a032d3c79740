"""Borders and the 2D watershed of each tile, as it was scanned."""

from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import predict_borders, tissue_in
from smartem_lib.nets.model import load_model
from smartem_lib.segment.across import from_three_sides
from smartem_lib.segment.watershed import supervoxels
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.tiles import Mosaics, TileRef, building_tiles, from_bytes, to_bytes


def predict_tiles(
    mosaics: Mosaics, model: Path, views: int, across: Path | None, out: Path, workers: Workers
) -> None:
    """`across` has the borders of a stack of thin sections, as they are seen from its sides."""
    with building_tiles(out, workers) as folder:
        predict = partial(_predict_tile, model, views, across, folder)
        workers.finish(predict, mosaics.tiles(), "borders")


def _predict_tile(
    model: Path, views: int, across: Path | None, out: Path, tile: TileRef
) -> list[Path]:
    fusion, network = tile.tissue(), load_model(model, "borders")
    maps = predict_borders(network, fusion.image, fusion.dwell_ns, tile.pixel_nm, views)
    if across:
        seen = load_arrays(tile.file_in(across), {"border": (np.uint8, 2)})["border"]
        maps[0] = from_three_sides(maps[0], seen)
    layers = {"border": to_bytes(maps[0]), "depth": to_bytes(maps[1])}
    if (tissue := tissue_in(fusion.image, maps.shape[1:])) is not None:
        layers["tissue"] = tissue
    return [save_arrays(tile.file_in(out), **layers)]


def segment_tiles(
    mosaics: Mosaics, borders: Path, settings: Watershed, out: Path, workers: Workers
) -> None:
    with building_tiles(out, workers) as folder:
        segment = partial(_segment_tile, borders, settings, folder)
        workers.finish(segment, mosaics.tiles(), "watershed")


def _segment_tile(borders: Path, settings: Watershed, out: Path, tile: TileRef) -> list[Path]:
    stored = tile.borders_in(borders)
    labels = supervoxels(from_bytes(stored["border"]), settings, stored.get("tissue"))
    return [save_arrays(tile.file_in(out), labels=labels.astype(np.min_scalar_type(labels.max())))]

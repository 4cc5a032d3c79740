"""Borders and the 2D watershed of each tile, as it was scanned."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.files import file_digest
from smartem_lib.core.workers import Workers
from smartem_lib.nets.borders import predict_borders, tissue_in
from smartem_lib.nets.model import load_model
from smartem_lib.segment.watershed import supervoxels
from smartem_lib.store.tiles import TileRef, from_bytes, to_bytes


def predict_tiles(tiles: Sequence[TileRef], model: Path, views: int, workers: Workers) -> None:
    workers.map(partial(_predict_tile, model, file_digest(model), views), tiles, "borders")


def _predict_tile(model: Path, model_digest: str, views: int, tile: TileRef) -> None:
    def make() -> dict[str, Any]:
        fusion = tile.tissue()
        maps = predict_borders(
            load_model(model, "borders"), fusion.image, fusion.dwell_ns, tile.pixel_nm, views
        )
        layers = {"border": to_bytes(maps[0]), "depth": to_bytes(maps[1])}
        tissue = tissue_in(fusion.image, maps.shape[1:])
        return layers if tissue is None else layers | {"tissue": tissue}

    tile.keep("borders", [model_digest, views], make)


def segment_tiles(tiles: Sequence[TileRef], settings: Watershed, workers: Workers) -> None:
    workers.map(partial(_segment_tile, settings), tiles, "watershed")


def _segment_tile(settings: Watershed, tile: TileRef) -> None:
    stored = tile.load("borders")

    def make() -> dict[str, Any]:
        return {"labels": supervoxels(from_bytes(stored["border"]), settings, stored.get("tissue"))}

    tile.keep("segments", [str(stored["key"]), settings.model_dump()], make)

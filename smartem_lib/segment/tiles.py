"""Stages that see each tile as it was scanned: borders and the 2D watershed."""

from functools import partial
from pathlib import Path
from typing import Any

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.files import file_digest
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.pipeline.job import Job
from smartem_lib.segment.watershed import supervoxels
from smartem_lib.store.tiles import TileRef, from_bytes, tile_refs, to_bytes


def borders_stage(job: Job) -> None:
    model, _ = job.project.models()["borders"]
    task = partial(_predict_tile, model, file_digest(model), job.config.borders.views)
    job.workers.map(task, tile_refs(job.project, job.sections), "borders")


def _predict_tile(model: Path, model_digest: str, views: int, tile: TileRef) -> None:
    def make() -> dict[str, Any]:
        fusion = tile.fused()
        maps = predict_borders(
            load_model(model, "borders"), fusion.image, fusion.dwell_ns, tile.pixel_nm, views
        )
        return {"border": to_bytes(maps[0]), "depth": to_bytes(maps[1])}

    tile.keep("borders", [model_digest, views], make)


def watershed_stage(job: Job) -> None:
    task = partial(_segment_tile, job.config.watershed)
    job.workers.map(task, tile_refs(job.project, job.sections), "watershed")


def _segment_tile(settings: Watershed, tile: TileRef) -> None:
    stored = tile.load("borders")

    def make() -> dict[str, Any]:
        return {"labels": supervoxels(from_bytes(stored["border"]), settings)}

    tile.keep("segments", [str(stored["key"]), settings.model_dump()], make)

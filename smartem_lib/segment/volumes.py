"""The stage that renders the scans, the border maps and the supervoxels into the aligned stack."""

from dataclasses import dataclass, replace

import numpy as np

from smartem_lib.pipeline.job import Job
from smartem_lib.register.render import PlacedTile, render_volumes
from smartem_lib.register.stack import montages_by_plane, plane_blocks
from smartem_lib.segment.join import join_tiles
from smartem_lib.store.volume import Volume

SECTION_SHIFT = 32
"""A supervoxel's id is its section's z shifted by this, plus its number within the section."""


@dataclass(frozen=True)
class _NumberedTile(PlacedTile):
    supervoxel_ids: np.ndarray


def render_stage(job: Job) -> None:
    volumes = {name: Volume(job.project.volume(name)) for name in job.params["volumes"]}
    for montages in montages_by_plane(job):
        last_id, label = montages[0].section.index << SECTION_SHIFT, montages[0].section.name
        for number, montage in enumerate(montages):
            tables = join_tiles(montage.tiles, job.workers, f"join {montage.section.name}")
            tiles: list[PlacedTile] = [
                _NumberedTile(**vars(tile), supervoxel_ids=(table + last_id).astype(np.uint64))
                for tile, table in zip(montage.tiles, tables, strict=True)
            ]
            montages[number] = replace(montage, tiles=tiles)
            last_id += int(max(table.max() for table in tables))
        blocks = plane_blocks(job.project, montages, volumes["fused"])
        render_volumes(volumes, blocks, _read_layers, job.workers, f"render {label}")  # type: ignore[arg-type]


def _read_layers(tile: _NumberedTile) -> dict[str, np.ndarray]:
    scans, maps = tile.ref.scans(), tile.ref.load("borders")
    fusion = scans.fuse()
    return {
        "fast": tile.displayed(tile.ref.dark(scans.scan)),
        "fused": tile.displayed(tile.ref.dark(fusion.image)),
        "dwell": np.minimum(fusion.dwell_ns + 0.5, 65_535).astype(np.uint16),
        "borders": maps["border"],
        "depth": maps["depth"],
        "supervoxels": tile.supervoxel_ids.take(tile.ref.load("segments")["labels"]),
    }

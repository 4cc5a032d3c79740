"""Rendering the scans, the border maps and the supervoxels into the aligned stack."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import render_volumes
from smartem_lib.register.stack import by_plane, plane_blocks
from smartem_lib.segment.join import join_tiles
from smartem_lib.segment.region_graph import SECTION_SHIFT
from smartem_lib.store.results import Results
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume


@dataclass(frozen=True)
class _NumberedTile(PlacedTile):
    supervoxel_ids: np.ndarray


def render_layers(
    results: Results, names: Sequence[str], montages: Iterable[Montage], workers: Workers
) -> None:
    volumes = {name: Volume(results.volume(name)) for name in names}
    for plane in by_plane(montages):
        last_id, label = plane[0].mosaic.index << SECTION_SHIFT, plane[0].mosaic.name
        for number, montage in enumerate(plane):
            tables = join_tiles(montage.tiles, workers, f"join {montage.mosaic.name}")
            tiles: list[PlacedTile] = [
                _NumberedTile(**vars(tile), supervoxel_ids=(table + last_id).astype(np.uint64))
                for tile, table in zip(montage.tiles, tables, strict=True)
            ]
            plane[number] = replace(montage, tiles=tiles)
            last_id += int(max(table.max() for table in tables))
        blocks = plane_blocks(results, plane, volumes["fused"])
        render_volumes(volumes, blocks, _read_layers, workers, f"render {label}")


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

"""Rendering the scans, the border maps and the supervoxels into the aligned stack."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import imaged_layer
from smartem_lib.register.stack import by_plane, fill_plane, placement_key
from smartem_lib.segment.join import join_tiles
from smartem_lib.store.filling import Filling
from smartem_lib.store.results import Results
from smartem_lib.store.tiles import PlacedTile


@dataclass(frozen=True)
class _NumberedTile(PlacedTile):
    numbers: np.ndarray
    """For each of its own labels, the supervoxel's number within the section."""


def render_layers(
    results: Results,
    names: Sequence[str],
    montages: Iterable[Montage],
    segmented_by: object,
    workers: Workers,
) -> None:
    """`segmented_by` stands for the model and the settings behind the tiles' supervoxels."""
    filling = Filling(results, *names)
    for plane in by_plane(montages):
        key = placement_key(results, plane, segmented_by)
        if filling.is_filled(plane[0].mosaic.index, key):
            continue
        last_number = 0
        for place, montage in enumerate(plane):
            tables = join_tiles(montage.tiles, workers, f"join {montage.mosaic.name}")
            tiles: list[PlacedTile] = [
                _NumberedTile(
                    **vars(tile), numbers=((table + last_number) * (table > 0)).astype(np.uint32)
                )
                for tile, table in zip(montage.tiles, tables, strict=True)
            ]
            plane[place] = replace(montage, tiles=tiles)
            last_number += int(max(table.max() for table in tables))
        fill_plane(
            filling, results, plane, key, _read_layers, workers, f"render {plane[0].mosaic.name}"
        )


def _read_layers(tile: _NumberedTile) -> dict[str, np.ndarray]:
    scans, maps = tile.ref.scans(), tile.ref.load("borders")
    fusion = scans.fuse()
    return {
        "fast": tile.displayed(tile.ref.dark(scans.scan)),
        "fused": tile.displayed(tile.ref.dark(fusion.image)),
        "dwell": cv2.add(fusion.dwell_ns, np.zeros(1), dtype=cv2.CV_16U),
        "borders": maps["border"],
        "depth": maps["depth"],
        "supervoxels": tile.numbers.take(tile.ref.load("segments")["labels"]),
    } | imaged_layer(tile.ref.padding(scans), tile.shape)

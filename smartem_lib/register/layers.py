"""Rendering the scans, the border maps and the supervoxels into the aligned stack."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.core.stripes import without_stripes
from smartem_lib.core.workers import Workers
from smartem_lib.register.masks import SpoiledMask
from smartem_lib.register.montage import Montage, Montages, binned_tile
from smartem_lib.register.render import LayerReader, imaged_layer, render_blocks
from smartem_lib.segment.join import join_tiles
from smartem_lib.store.arrays import Folders
from smartem_lib.store.filling import filling
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume


@dataclass(frozen=True)
class _NumberedTile(PlacedTile):
    numbers: np.ndarray
    """For each of its own labels, the supervoxel's number within the section."""


def render_layers(
    montages: Montages,
    borders: Path,
    segments: Path,
    mask: Volume | None,
    sound_masks: Folders | None,
    inventories: Mapping[str, Path],
    workers: Workers,
) -> None:
    """Into the volume of each inventory, which is named like its layer. `mask` is 0 off tissue."""
    planes = (_numbered(plane, segments, sound_masks, workers) for plane in montages.by_plane())
    read = partial(_read_layers, borders, segments)
    _render(montages, planes, read, mask, inventories, workers)


def render_extras(
    montages: Montages,
    borders: Path,
    mask: Volume | None,
    inventories: Mapping[str, Path],
    workers: Workers,
) -> None:
    """The layers `fast` and `depth`, which few projects need."""
    read = partial(_read_extras, borders)
    _render(montages, montages.by_plane(), read, mask, inventories, workers)


def render_overviews(montages: Montages, inventory: Path, workers: Workers) -> None:
    read = partial(binned_tile, 1, False)
    _render(montages, montages.by_plane(), read, None, {"fused": inventory}, workers)


def _render(
    montages: Montages,
    planes: Iterable[Sequence[Montage]],
    read: LayerReader,
    mask: Volume | None,
    inventories: Mapping[str, Path],
    workers: Workers,
) -> None:
    with filling(list(inventories.values()), montages.mosaics.planes, workers) as volumes:
        by_layer = dict(zip(inventories, volumes, strict=True))
        for plane in planes:
            blocks, label = montages.blocks(plane, volumes[0]), f"render {plane[0].mosaic.name}"
            render_blocks(by_layer, blocks, read, workers, label, mask)


def _numbered(
    plane: Sequence[Montage], segments: Path, sound_masks: Folders | None, workers: Workers
) -> list[Montage]:
    """With the supervoxels joined across seams, and numbered through all the plane's montages."""
    numbered, last_number = [], 0
    for montage in plane:
        tiles = montage.tiles
        if sound_masks:
            spoiled = SpoiledMask.load(sound_masks, montage.mosaic.name, montage.box)
            tiles = [replace(tile, spoiled=spoiled.over(tile)) for tile in tiles]
        tables = join_tiles(tiles, segments, workers, f"join {montage.mosaic.name}")
        tiles = [
            _NumberedTile(**vars(tile), numbers=((table + last_number) * (table > 0)).astype("u4"))
            for tile, table in zip(tiles, tables, strict=True)
        ]
        numbered.append(replace(montage, tiles=tiles))
        last_number += int(max(table.max() for table in tables))
    return numbered


def _read_extras(borders: Path, tile: PlacedTile) -> dict[str, np.ndarray]:
    scans = tile.ref.scans()
    return {
        "fast": tile.displayed(tile.ref.dark(without_stripes(scans.scan))),
        "depth": tile.ref.borders_in(borders)["depth"],
    } | imaged_layer(tile.ref.padding(scans), tile.shape)


def _read_layers(borders: Path, segments: Path, tile: _NumberedTile) -> dict[str, np.ndarray]:
    scans, maps = tile.ref.scans(), tile.ref.borders_in(borders)
    fusion, is_spoiled = scans.fuse(), tile.spoiled is not None and tile.spoiled.any()
    spoiled = {"spoiled": np.asarray(tile.spoiled, np.uint16)} if is_spoiled else {}
    return (
        {
            "fused": tile.displayed(tile.ref.dark(fusion.image)),
            "dwell": cv2.add(fusion.dwell_ns, np.zeros(1), dtype=cv2.CV_16U),
            "borders": maps["border"],
            "supervoxels": tile.numbers.take(tile.segments_in(segments)),
        }
        | spoiled
        | imaged_layer(tile.ref.padding(scans), tile.shape)
    )

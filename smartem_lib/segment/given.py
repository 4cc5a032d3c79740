"""Borders, segments and neurons, from those that came in with an aligned stack."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cc3d
import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.nets.foreign import depth_inside
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.arrays import save_arrays
from smartem_lib.store.tables import write_parts
from smartem_lib.store.tiles import Mosaics, TileRef, building_tiles, from_bytes, to_bytes
from smartem_lib.store.volume import Volume

Layers = Callable[[np.ndarray], dict[str, np.ndarray]]


def as_borders(border: np.ndarray) -> dict[str, np.ndarray]:
    return {"border": border, "depth": to_bytes(depth_inside(from_bytes(border)))}


def as_segments(neurons: np.ndarray) -> dict[str, np.ndarray]:
    """Each profile is a supervoxel, so that a proofreader can part any two of them."""
    return {"labels": cc3d.connected_components(neurons, connectivity=4, out_dtype=np.uint32)}


def cut_into_tiles(
    given: Volume, layers: Layers, mosaics: Mosaics, out: Path, workers: Workers
) -> None:
    tiles = [(mosaic.index, tile) for mosaic in mosaics for tile in mosaics.tiles(mosaic)]
    with building_tiles(out, workers) as folder:
        workers.finish(partial(_cut_tile, given, layers, folder), tiles, given.name)


def _cut_tile(given: Volume, layers: Layers, out: Path, place: tuple[int, TileRef]) -> list[Path]:
    z, tile = place
    return [save_arrays(tile.file_in(out), **layers(given.read(z, tile.box)))]


def given_neurons(
    given: Volume, supervoxels: Volume, planes: Sequence[int], out: Path, workers: Workers
) -> None:
    """Write each supervoxel's `id` with the `neuron` that it was cut from."""

    def in_plane(z: int) -> pd.DataFrame:
        boxes = supervoxels.filled_blocks([z]) or supervoxels.blocks()[:1]
        found = workers.stream(partial(_overlaps, given, supervoxels, z), boxes, f"neurons z={z}")
        pairs = add_up(found, ["id", "neuron"]).sort_values(["id", "pixels"])
        return pairs.drop_duplicates("id", keep="last")[["id", "neuron"]]

    write_parts(out, map(in_plane, planes))


def _overlaps(given: Volume, supervoxels: Volume, z: int, box: Box) -> pd.DataFrame:
    return tally({"id": supervoxels.read(z, box), "neuron": given.read(z, box)})

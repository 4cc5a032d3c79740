"""Volumes as CATMAID tile stacks, which need only a static web server."""

import json
from functools import partial
from pathlib import Path

from PIL import Image

from smartem_lib.core.files import write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.inventory import building
from smartem_lib.store.volume import Volume

_TILE_PX = 512
_JPEG_QUALITY = 90
_FOLDER_FOR_EACH_ZOOM = 4


def export_catmaid(volume: Volume, out: Path, workers: Workers) -> None:
    with building(out, workers) as folder:
        _write_stack(volume, folder, workers)


def _write_stack(volume: Volume, folder: Path, workers: Workers) -> None:
    tile_px, (section_nm, pixel_nm) = min(_TILE_PX, volume.block_px), volume.voxel_nm
    blocks = [
        (level, z, box)
        for level in range(volume.levels)
        for z in range(volume.depth)
        for box in volume.filled_blocks([z], level)
    ]
    workers.map(partial(_write_tiles, volume, folder, tile_px), blocks, f"tiles of {folder.name}")
    rows, columns = volume.box().shape
    stack = {
        "dimension": {"x": columns, "y": rows, "z": volume.depth},
        "resolution": {"x": pixel_nm, "y": pixel_nm, "z": section_nm},
        "num_zoom_levels": volume.levels - 1,
        "tile_source_type": _FOLDER_FOR_EACH_ZOOM,
        "tile_width": tile_px,
        "tile_height": tile_px,
        "file_extension": "jpg",
    }
    write_bytes(folder / "stack.json", json.dumps(stack, indent=1).encode())


def _write_tiles(volume: Volume, folder: Path, tile_px: int, block: tuple[int, int, Box]) -> None:
    level, z, box = block
    (folder / str(z) / str(level)).mkdir(parents=True, exist_ok=True)
    for tile in box.blocks(tile_px):
        # CATMAID stretches a short tile, so those at the edges are padded.
        pixels = volume.read(z, Box.of((tile_px,) * 2, tile.top, tile.left), level)
        path = folder / str(z) / str(level) / f"{tile.top // tile_px}_{tile.left // tile_px}.jpg"
        Image.fromarray(pixels).save(path, quality=_JPEG_QUALITY)

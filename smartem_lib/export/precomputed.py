"""Volumes in Neuroglancer's precomputed format."""

import json
import shutil
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import compressed_segmentation
import numpy as np

from smartem_lib.core.files import write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.export.shards import packed, shard_path, sharding, write_shard
from smartem_lib.store.inventory import write_inventory
from smartem_lib.store.volume import Volume

_CHUNK_PX = 1024
# 64 chunks, which in a large volume are 4 along each axis.
_BITS_IN_SHARD = 6
_LABEL_BLOCK = [8, 8, 1]


def layer_info(
    volume: Volume, chunk_px: int, is_compressed: bool = True, levels: int | None = None
) -> dict[str, Any]:
    section_nm, pixel_nm = volume.voxel_nm
    encoding: dict[str, Any] = {"encoding": "raw"}
    if volume.is_labels and is_compressed:
        encoding = {
            "encoding": "compressed_segmentation",
            "compressed_segmentation_block_size": _LABEL_BLOCK,
        }
    scales = [
        {
            "key": f"level{level}",
            "resolution": [pixel_nm * 2**level, pixel_nm * 2**level, section_nm],
            "size": [*(-(-side >> level) for side in volume.box().shape[::-1]), volume.depth],
            "voxel_offset": [0, 0, 0],
            "chunk_sizes": [[chunk_px, chunk_px, 1]],
            **encoding,
        }
        for level in range(levels or volume.levels)
    ]
    kind = "segmentation" if volume.is_labels else "image"
    return {"type": kind, "data_type": volume.dtype.name, "num_channels": 1, "scales": scales}


def export_precomputed(volume: Volume, folder: Path, inventory: Path, workers: Workers) -> None:
    """A blank chunk takes a few bytes of its shard, because cloud-volume refuses a missing one."""
    chunk_px, tasks = min(_CHUNK_PX, volume.block_px), list[_Shard]()
    info = layer_info(volume, chunk_px)
    if volume.is_labels:
        info |= {"mesh": "mesh", "skeletons": "skeletons", "segment_properties": "properties"}
    for level, scale in enumerate(info["scales"]):
        grid = -(-np.array(scale["size"]) // [chunk_px, chunk_px, 1])
        bits = sum(int(count - 1).bit_length() for count in grid)
        scale["sharding"] = sharding(max(bits - _BITS_IN_SHARD, 0), 0, _BITS_IN_SHARD)
        tasks += _shard_tasks(volume, level, grid, folder / scale["key"], scale["sharding"])
    for stale in () if workers.is_resumed else list(folder.glob("level*")):
        shutil.rmtree(stale)
    workers.finish(_write_shard, tasks, f"precomputed {folder.name}")
    write_inventory(inventory, [task.path for task in tasks], workers)
    write_bytes(folder / "info", json.dumps(info, indent=1).encode())


class _Shard(NamedTuple):
    volume: Volume
    level: int
    scheme: dict[str, Any]
    path: Path
    chunks: np.ndarray
    """(n, 4): each one's key, x, y and z."""

    def places(self) -> Iterator[tuple[int, int, Box]]:
        side, frame = min(_CHUNK_PX, self.volume.block_px), self.volume.box(self.level)
        for key, x, y, z in self.chunks.tolist():
            yield key, z, Box.of((side, side), y * side, x * side).intersect(frame)


def _shard_tasks(
    volume: Volume, level: int, grid: np.ndarray, folder: Path, scheme: dict[str, Any]
) -> Iterator[_Shard]:
    places = np.indices(grid.tolist()).reshape(3, -1).T
    chunks = np.column_stack([_chunk_keys(places, grid), places])
    chunks = chunks[np.argsort(chunks[:, 0])]
    for own in np.split(chunks, np.flatnonzero(np.diff(chunks[:, 0] >> _BITS_IN_SHARD)) + 1):
        yield _Shard(volume, level, scheme, shard_path(folder, scheme, own[0, 0]), own)


def _chunk_keys(places: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Neuroglancer's compressed Morton code. Importing cloud-volume's takes most of a second."""
    widths = [int(count - 1).bit_length() for count in grid]
    bits = [(bit, axis) for bit in range(max(widths)) for axis in range(3) if bit < widths[axis]]
    keys = np.zeros(len(places), np.int64)
    for position, (bit, axis) in enumerate(bits):
        keys |= (places[:, axis] >> bit & 1) << position
    return keys


def _write_shard(shard: _Shard) -> list[Path]:
    volume, contents = shard.volume, {}
    for key, z, box in shard.places():
        if (plane := volume.read(z, box, shard.level)).any():
            contents[key] = _encoded(plane, volume.is_labels)
        else:
            contents[key] = _blank(box.shape, volume.dtype, volume.is_labels)
    write_shard(shard.path, shard.scheme, contents)
    return [shard.path]


@lru_cache(maxsize=8)
def _blank(shape: tuple[int, int], dtype: np.dtype, is_labels: bool) -> bytes:
    return _encoded(np.zeros(shape, dtype), is_labels)


def _encoded(plane: np.ndarray, is_labels: bool) -> bytes:
    if is_labels:
        return packed(compressed_segmentation.compress(plane[None].T, _LABEL_BLOCK, order="F"))
    return packed(plane.tobytes(), is_compressible=int(np.count_nonzero(plane)) < plane.size / 2)

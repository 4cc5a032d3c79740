"""Volumes in Neuroglancer's precomputed format, written by cloud-volume."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from cloudvolume import CloudVolume

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.volume import Volume

_CHUNK_PX = 1024


def layer_info(volume: Volume, chunk_px: int) -> dict[str, Any]:
    section_nm, pixel_nm = volume.voxel_nm
    encoding: dict[str, Any] = {"encoding": "raw"}
    if volume.is_labels:
        encoding = {
            "encoding": "compressed_segmentation",
            "compressed_segmentation_block_size": [8, 8, 1],
        }
    scales = [
        {
            "key": f"level{level}",
            "resolution": [pixel_nm * 2**level, pixel_nm * 2**level, section_nm],
            "size": [*volume.box(level).shape[::-1], volume.depth],
            "voxel_offset": [0, 0, 0],
            "chunk_sizes": [[chunk_px, chunk_px, 1]],
            **encoding,
        }
        for level in range(volume.levels)
    ]
    kind = "segmentation" if volume.is_labels else "image"
    return {"type": kind, "data_type": volume.dtype.name, "num_channels": 1, "scales": scales}


def open_layer(folder: Path, info: dict[str, Any], level: int) -> Any:
    # Compressed chunks get a .gz suffix that no viewer asks for.
    return CloudVolume(
        f"file://{folder}", level, info=info, compress=False, progress=False, provenance={}
    )


def export_precomputed(volume: Volume, folder: Path, workers: Workers) -> None:
    """Blank chunks are written too, so that a missing file always means a lost one."""
    info = layer_info(volume, min(_CHUNK_PX, volume.block_px))
    if volume.is_labels:
        info |= {"mesh": "mesh", "skeletons": "skeletons", "segment_properties": "properties"}
    for scale in folder.glob("level*"):
        shutil.rmtree(scale)
    blocks = [
        (k, z, box)
        for k in range(volume.levels)
        for z in range(volume.depth)
        for box in volume.blocks(k)
    ]
    workers.map(partial(_copy_block, volume, folder, info), blocks, f"precomputed {folder.name}")
    open_layer(folder, info, 0).commit_info()


def _copy_block(
    volume: Volume, folder: Path, info: dict[str, Any], block: tuple[int, int, Box]
) -> None:
    level, z, box = block
    plane = np.asfortranarray(volume.read(z, box, level).T[..., None])
    open_layer(folder, info, level)[*box.slices[::-1], z : z + 1] = plane

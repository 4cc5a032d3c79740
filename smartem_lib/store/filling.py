"""The aligned volumes: their frame, their creation, and their filling by one job or by many."""

import math
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import BaseModel, PositiveFloat, PositiveInt, ValidationError

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import MEND, SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.store.inventory import INVENTORIES, OWN_INVENTORY, write_inventory
from smartem_lib.store.volume import Volume, pieces_of

_VOLUMES = {
    "fast": ("uint8", "The first scan."),
    "fused": ("uint8", "The first scan and its rescans."),
    "levelled": ("uint8", "An aligned stack, at the brightness that the networks expect."),
    "dwell": ("uint16", "Nanoseconds behind each pixel of the fused image."),
    "borders": ("uint8", "Border probability; 255 is certain."),
    "depth": ("uint8", "Predicted depth inside the cell. Its ridges are the medial axes."),
    "supervoxels": ("uint64", "2D segments. The upper 32 bits are z."),
    "spoiled": ("uint16", "Non-zero where the scan is spoiled, and nothing is segmented."),
    "zones": ("uint8", "Probability of a synapse's active zone; 255 is certain."),
    "neurons": ("uint32", "3D neurons."),
    OVERVIEW: ("uint8", "The overview, at cellular resolution."),
    "defects": ("uint16", "Non-zero where the fused image is missing or not to be trusted."),
    "repaired": ("uint8", "The fused image, but SYNTHETIC where `synthesized` is non-zero."),
    "synthesized": ("uint8", "Non-zero where `repaired` holds a network's guess."),
    "isotropic": ("uint8", "SYNTHETIC: a network's guess at thinner sections."),
    "uncertainty": ("uint8", "Spread of `isotropic` over eight rotations, in grey levels."),
    "homogenized": ("uint8", "SYNTHETIC: a network's guess at a slow scan. Do not measure on it."),
}


class Frame(BaseModel, defer_build=True):
    """The grid that the sections are aligned in."""

    shape: tuple[PositiveInt, PositiveInt, PositiveInt]
    pixel_nm: PositiveFloat
    advice: list[str] = []
    moved: list[int] | None = None
    """If sections were left in their earlier places, the planes of those that were not."""

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate(read_record(path, remedy=MEND))
        except ValidationError as error:
            problem = error.errors()[0]
            raise SmartEMError(
                f"{path}: the key '{problem['loc'][0]}' is wrong ({problem['msg']}). Change the "
                "rule that writes it, as docs/files.md describes."
            ) from error

    def save(self, path: Path) -> None:
        write_record(path, self.model_dump())


def create_volume(
    metadata: Path,
    frame: Frame,
    section_nm: float,
    block_px: int,
    fine_nm: float | None,
    batches: Mapping[str, Collection[int]],
) -> None:
    """An empty volume at `metadata`, for the jobs that will each fill the planes of a batch.

    `fine_nm` is the regions' pixel size, if there are any. The planes of a batch stay as they are
    only if none of its sections has moved.
    """
    folder, (depth, *sides), pixel_nm = metadata.parent, frame.shape, frame.pixel_nm
    if fine_nm and Volume(folder).name != OVERVIEW:
        sides, pixel_nm = [math.ceil(side * pixel_nm / fine_nm) for side in sides], fine_nm
    kept = {
        name: planes
        for name, planes in batches.items()
        if frame.moved is not None and set(frame.moved).isdisjoint(planes)
    }
    shape, corner_nm = (depth, sides[0], sides[1]), (section_nm, fine_nm or pixel_nm)
    volume = _create(folder, shape, (section_nm, pixel_nm), block_px, corner_nm, bool(kept))
    kept_planes = {str(z) for planes in kept.values() for z in planes}
    for plane in volume.path.glob("*/c/*"):
        if plane.name not in kept_planes:
            shutil.rmtree(plane)
    for inventory in (volume.path / INVENTORIES).glob("*.json"):
        if inventory.stem not in kept:
            inventory.unlink()


def create_like(
    fused: Volume, inventory: Path, workers: Workers, thinning: float = 1, dtype: str | None = None
) -> None:
    """A volume that this one job will fill. With `thinning`, that many planes are one section."""
    depth, rows, columns = fused.shape
    shape, (section_nm, pixel_nm) = (round(depth * thinning), rows, columns), fused.voxel_nm
    folder, voxel_nm = Volume.of(inventory).path, (section_nm / thinning, pixel_nm)
    _create(folder, shape, voxel_nm, fused.block_px, fused.voxel_nm, workers.is_resumed, dtype)


def _create(
    folder: Path,
    shape: tuple[int, int, int],
    voxel_nm: tuple[float, float],
    block_px: int,
    frame_nm: tuple[float, float],
    keep: bool,
    dtype: str | None = None,
) -> Volume:
    usual_dtype, description = _VOLUMES[Volume(folder).name]
    volume = Volume.create(
        folder,
        shape,
        dtype or usual_dtype,
        voxel_nm,
        block_px,
        frame_nm,
        keep,
        description=description,
        synthetic="SYNTHETIC" in description,
    )
    write_inventory(folder / OWN_INVENTORY, folder.glob("*/zarr.json"), Workers())
    return volume


@contextmanager
def filling(
    inventories: Sequence[Path], planes: Sequence[int] | None, workers: Workers
) -> Iterator[list[Volume]]:
    """Yield the volumes of these inventories, with nothing in `planes`, which by default are all.

    Once the finest level is written, the coarser ones are built and the shards are listed.
    """
    for inventory in inventories:
        inventory.unlink(missing_ok=True)
    volumes = list(map(Volume.of, inventories))
    planes = range(volumes[0].depth) if planes is None else planes
    for volume in () if workers.is_resumed else volumes:
        for z in planes:
            volume.erase(z)
    yield volumes
    for volume, inventory in zip(volumes, inventories, strict=True):
        volume.build_pyramid(planes, workers)
        shards = [shard for n in range(volume.levels) for shard in volume.shards(planes, n)]
        write_inventory(inventory, shards, workers)


def fill_by_pieces(
    volume: Volume,
    make: Callable[[int, Box], np.ndarray],
    blocks: Sequence[tuple[int, Box]],
    workers: Workers,
    label: str,
) -> None:
    """Each block is given with its z, and `make` takes a z and a piece of a block."""
    workers.finish(partial(_fill_block, volume, make), blocks, label)


def _fill_block(
    volume: Volume, make: Callable[[int, Box], np.ndarray], block: tuple[int, Box]
) -> list[Path]:
    z, box = block
    with volume.writing(z, box) as put:
        for piece in pieces_of([box]):
            put(piece, make(z, piece))
    return volume.files_of(z, box)


@contextmanager
def filling_volume(inventory: str | Path, planes: Sequence[int]) -> Iterator[Volume]:
    """For a rule of your own: yield the volume of that inventory, with `planes` emptied.

    Give it each plane with `write_plane(z, array)`. Its coarser levels and the inventory follow.

    >>> with filling_volume(folder / "fused.ome.zarr/inventory/z0000.json", [1]) as volume:
    ...     volume.write_plane(1, np.full(volume.shape[1:], 7, volume.dtype))
    >>> int(volume[1, 0, 0])
    7
    """
    with filling([Path(inventory).absolute()], planes, Workers()) as (volume,):
        yield volume

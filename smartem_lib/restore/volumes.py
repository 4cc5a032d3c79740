"""Inpainting and isotropic reconstruction of the aligned volume."""

from pathlib import Path

from smartem_lib.core.files import check_disk_space
from smartem_lib.core.workers import Workers
from smartem_lib.restore.inpaint import Inpainter
from smartem_lib.restore.isotropic import Reconstructor, check_size, output_depth, scratch_bytes
from smartem_lib.restore.source import SourceVolume
from smartem_lib.store.filling import create_like, filling
from smartem_lib.store.volume import Volume

_PYRAMID_FACTOR = 4 / 3


def anisotropy(volume: Volume) -> float:
    section_nm, pixel_nm = volume.voxel_nm
    return section_nm / pixel_nm


def check_isotropic(volume: Volume, ensemble: bool) -> None:
    """Refuse a reconstruction that cannot be made, or stored."""
    factor = anisotropy(volume)
    check_size("config.yaml: restore.isotropic", volume.shape, factor)
    filled = sum(box.area for z in range(volume.depth) for box in volume.filled_blocks([z]))
    voxels = output_depth(filled, factor) * (1 + ensemble)
    check_disk_space(volume.path, voxels * _PYRAMID_FACTOR + scratch_bytes(volume.shape, factor))


def inpaint_volume(
    source: SourceVolume, model: Path, repaired: Path, synthesized: Path, workers: Workers
) -> None:
    """`repaired` and `synthesized` are the inventories of the new volumes."""
    create_like(source.volume, repaired, workers, dtype=source.volume.dtype.name)
    create_like(source.volume, synthesized, workers)
    with filling([repaired, synthesized], None, workers) as (image, mask):
        Inpainter(model, source, image, mask).run(workers)


def make_isotropic(
    source: SourceVolume,
    model: Path,
    isotropic: Path,
    uncertainty: Path | None,
    workers: Workers,
    spread_dtype: str = "uint8",
) -> None:
    """`isotropic` and `uncertainty` are inventories. The second asks for an ensemble."""
    volume, factor = source.volume, anisotropy(source.volume)
    check_isotropic(volume, ensemble=bool(uncertainty))
    create_like(volume, isotropic, workers, factor, volume.dtype.name)
    if uncertainty:
        create_like(volume, uncertainty, workers, factor, spread_dtype)
    with filling([isotropic, *filter(None, [uncertainty])], None, workers) as made:
        Reconstructor(model, source, factor, made[0], made[1] if uncertainty else None).run(workers)

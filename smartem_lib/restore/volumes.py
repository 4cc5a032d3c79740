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
    fused: Volume, defects: Volume, model: Path, repaired: Path, synthesized: Path, workers: Workers
) -> None:
    """`repaired` and `synthesized` are the inventories of the new volumes."""
    for inventory in (repaired, synthesized):
        create_like(fused, inventory, workers)
    with filling([repaired, synthesized], None, workers) as (image, mask):
        source = SourceVolume.of(fused, zero_is_blank=True, defects=defects)
        Inpainter(model, source, image, mask).run(workers)


def make_isotropic(
    volume: Volume, model: Path, isotropic: Path, uncertainty: Path | None, workers: Workers
) -> None:
    """`isotropic` and `uncertainty` are inventories. The second asks for an ensemble."""
    check_isotropic(volume, ensemble=bool(uncertainty))
    factor, inventories = anisotropy(volume), [isotropic, *filter(None, [uncertainty])]
    for inventory in inventories:
        create_like(volume, inventory, workers, factor)
    with filling(inventories, None, workers) as made:
        source, spread = (
            SourceVolume.of(volume, zero_is_blank=True),
            made[1] if uncertainty else None,
        )
        Reconstructor(model, source, factor, made[0], spread).run(workers)

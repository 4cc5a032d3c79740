"""Inpainting and isotropic reconstruction of the aligned volume."""

from smartem_lib.core.files import check_disk_space
from smartem_lib.core.workers import Workers
from smartem_lib.register.stack import create_like_fused
from smartem_lib.restore.inpaint import Inpainter
from smartem_lib.restore.isotropic import Reconstructor, check_size, output_depth, scratch_bytes
from smartem_lib.restore.source import Source
from smartem_lib.store.results import Results
from smartem_lib.store.volume import Volume

_PYRAMID_FACTOR = 4 / 3


def fused_source(results: Results, with_defects: bool) -> Source:
    defects = Volume(results.volume("defects")) if with_defects else None
    return Source.of(Volume(results.volume("fused")), zero_is_blank=True, defects=defects)


def anisotropy(results: Results) -> float:
    section_nm, pixel_nm = Volume(results.volume("fused")).voxel_nm
    return section_nm / pixel_nm


def check_isotropic(results: Results, ensemble: bool) -> None:
    """Refuse a reconstruction that cannot be made, or stored."""
    fused, factor = Volume(results.volume("fused")), anisotropy(results)
    shape = (fused.depth, *fused.box().shape)
    check_size("config.yaml: restore.isotropic", shape, factor)
    filled = sum(box.area for z in range(fused.depth) for box in fused.filled_blocks([z]))
    voxels = output_depth(filled, factor) * (1 + ensemble)
    check_disk_space(results.root, voxels * _PYRAMID_FACTOR + scratch_bytes(shape, factor))


def inpaint_fused(results: Results, workers: Workers) -> int:
    """Returns the number of voxels that were made up."""
    volumes = [create_like_fused(results, name) for name in ("repaired", "synthesized")]
    source = fused_source(results, with_defects=True)
    voxels = Inpainter(results.model("inpainting"), source, *volumes).run(workers)
    for volume in volumes:
        volume.build_pyramid(range(volume.depth), workers)
    return voxels


def make_isotropic(results: Results, volume: str, ensemble: bool, workers: Workers) -> None:
    check_isotropic(results, ensemble)
    factor = anisotropy(results)
    output = create_like_fused(results, "isotropic", factor)
    spread = create_like_fused(results, "uncertainty", factor) if ensemble else None
    source = Source.of(Volume(results.volume(volume)), zero_is_blank=True)
    Reconstructor(results.model("isotropic"), source, factor, output, spread).run(workers)
    for made in filter(None, (output, spread)):
        made.build_pyramid(range(made.depth), workers)

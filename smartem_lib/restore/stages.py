"""Inpainting and isotropic reconstruction as stages of the workflow."""

from pathlib import Path
from typing import Any

from smartem_lib.core.files import check_disk_space
from smartem_lib.pipeline.job import Job
from smartem_lib.pipeline.project import Project
from smartem_lib.register.stack import create_volume
from smartem_lib.restore.inpaint import Inpainter
from smartem_lib.restore.isotropic import Reconstructor, check_size, output_depth, scratch_bytes
from smartem_lib.restore.source import Source
from smartem_lib.store.volume import Volume

_PYRAMID_FACTOR = 4 / 3


def tuned_path(project: Project, role: str) -> Path:
    return project.results / "models" / f"{role}.safetensors"


def fused_source(project: Project) -> Source:
    defects = Volume(project.volume("defects")) if project.config.restore.inpaint else None
    return Source.of(Volume(project.volume("fused")), zero_is_blank=True, defects=defects)


def checked_factor(project: Project) -> float:
    """Refuses a reconstruction that cannot be made, or stored."""
    fused = Volume(project.volume("fused"))
    shape, factor = (fused.depth, *fused.box().shape), fused.voxel_nm[0] / fused.voxel_nm[1]
    if project.config.restore.isotropic:
        check_size("config.yaml: restore.isotropic", shape, factor)
        filled = sum(box.area for z in range(fused.depth) for box in fused.filled_blocks([z]))
        voxels = output_depth(filled, factor) * (1 + project.config.restore.ensemble)
        check_disk_space(project.results, voxels * _PYRAMID_FACTOR + scratch_bytes(shape, factor))
    return factor


def inpaint_stage(job: Job) -> dict[str, Any]:
    volumes = [create_volume(job, name) for name in ("repaired", "synthesized")]
    model, source = tuned_path(job.project, "inpainting"), fused_source(job.project)
    voxels = Inpainter(model, source, *volumes).run(job.workers)
    for volume in volumes:
        volume.build_pyramid(range(volume.depth), job.workers)
    return {"synthesized_voxels": voxels}


def isotropic_stage(job: Job) -> None:
    project, settings, factor = job.project, job.config.restore, checked_factor(job.project)
    volume = Volume(project.volume("repaired" if settings.inpaint else "fused"))
    output = create_volume(job, "isotropic", factor)
    spread = create_volume(job, "uncertainty", factor) if settings.ensemble else None
    source = Source.of(volume, zero_is_blank=True)
    Reconstructor(tuned_path(project, "isotropic"), source, factor, output, spread).run(job.workers)
    for made in filter(None, (output, spread)):
        made.build_pyramid(range(made.depth), job.workers)

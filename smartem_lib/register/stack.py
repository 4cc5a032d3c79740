"""The aligned stack: its frame, its empty volumes, and the blocks that fill them."""

from smartem_lib.files import read_record
from smartem_lib.geometry import Box, Warp
from smartem_lib.job import Job
from smartem_lib.project import Project
from smartem_lib.register.montage import Montage
from smartem_lib.register.render import Block, plan_blocks
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.volume import Volume

_VOLUMES = {
    "fast": ("uint8", "The first scan."),
    "fused": ("uint8", "The first scan and its rescans."),
    "dwell": ("uint16", "Nanoseconds behind each pixel of the fused image."),
    "borders": ("uint8", "Border probability; 255 is certain."),
    "depth": ("uint8", "Predicted depth inside the cell. Its ridges are the medial axes."),
    "supervoxels": ("uint64", "2D segments. The upper 32 bits are z."),
    "neurons": ("uint32", "3D neurons."),
    "homogenized": ("uint8", "SYNTHETIC: a network's guess at a slow scan. Do not measure on it."),
}


def save_alignment(project: Project, section: str, volume_to_section: Warp) -> None:
    save_arrays(project.work(section, "align.npz.zst"), **vars(volume_to_section))


def load_alignment(project: Project, section: str) -> Warp:
    """The map from the volume frame to this section's frame."""
    stored = load_arrays(project.work(section, "align.npz.zst"))
    return Warp(stored["affine"], Box(*stored["box"].tolist()), stored["offsets"])


def create_volume(job: Job, name: str) -> Volume:
    frame = read_record(job.project.results / "work" / "align.json")
    dtype, description = _VOLUMES[name]
    return Volume.create(
        job.project.volume(name),
        tuple(frame["shape"]),
        dtype,
        (job.config.wafer.section_nm, frame["pixel_nm"]),
        job.config.compute.block_px,
        description=description,
        synthetic=description.startswith("SYNTHETIC"),
    )


def create_volumes_stage(job: Job) -> None:
    for name in job.params["volumes"]:
        create_volume(job, name)


def section_blocks(project: Project, montage: Montage, volume: Volume) -> list[Block]:
    to_section = load_alignment(project, montage.section.name)
    return plan_blocks(montage.section.index, volume.blocks(), to_section, montage.tiles)

"""What the analysis of a wafer will take. `benchmarks.scale` sets this beside measured runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from smartem_lib.config.analysis import SMALL_PROJECT_PX
from smartem_lib.config.model import Config
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.store.volume import level_count
from smartem_lib.wafer.grid import Mosaic

_PROCESSOR = Path("/proc/cpuinfo")
# The costs below are those of AMD's cores with AVX-512. Its earlier ones and Intel's took longer.
_SLOWNESS_OF_OTHER_CORES = 1.8
_JOB_SECONDS = 0.7
_FILES_PER_JOB = 2  # Its log and its receipt.
_SECTION_SECONDS = 0.6
# Without fragments, which get no shape. In each further section, more come in from the sides.
_NEURONS_PER_UM2, _MORE_PER_UM = 7, 1
_PRECOMPUTED_SHARD_PX = 64 * 1024**2


class _Stage(NamedTuple):
    """Costs, as measured on the phantom. Networks work at their own pixel size, so on areas."""

    jobs_per_batch: int = 0
    jobs: int = 0
    ms_per_tile: float = 0
    ns_per_px: float = 0
    ms_per_um2: float = 0
    decodes: int = 0
    """How often it reads each tile."""
    volumes: int = 0
    bytes_per_voxel: float = 0
    bytes_per_um2: float = 0
    files: int = 0


_ALWAYS = _Stage(8, 18, 28, 140, 10, 4, 5, 1.8, 26_000, 70)
_JUDGING = _Stage(1, 1, ms_per_um2=1)
_HOMOGENIZING = _Stage(1, 1, ns_per_px=12, ms_per_um2=2.7, volumes=1, bytes_per_voxel=1.0)
_SYNAPSES = _Stage(1, 3, ms_per_um2=3.7, volumes=1, bytes_per_voxel=0.02, files=20)
_EXTRAS = _Stage(1, 1, 4, 55, 0, 1, 2, 2.2)
_SCORING = _Stage(jobs=1, ms_per_um2=2.9)
_COPIES = {
    "fast": _Stage(jobs=1, ns_per_px=6, bytes_per_voxel=1.3),
    "fused": _Stage(jobs=1, ns_per_px=6, bytes_per_voxel=1.3),
    "neurons": _Stage(jobs=1, ns_per_px=13, bytes_per_voxel=0.06),
}
_DECODE_NS_PER_PX, _RESCAN_NS_PER_PX = 3, 4
_RESCAN_BYTES_PER_VOXEL = 0.03
_SHAPE_SECONDS, _SHAPE_BYTES, _SHAPE_FILES = 0.0035, 15_000, 5
_SHAPE_MS_PER_UM2, _SHAPE_BYTES_PER_UM2 = 5, 35_000
_REPORT_SECONDS, _REPORT_BYTES = 8, 4e6


@dataclass(frozen=True)
class _Size:
    mosaics: Sequence[Mosaic]

    @property
    def pixels(self) -> int:
        return sum(mosaic.pixels for mosaic in self.mosaics)

    @property
    def voxels(self) -> float:
        """Without the tiles' overlap."""
        return sum(mosaic.box.area * mosaic.wanted.mean() for mosaic in self.mosaics)

    @property
    def scanned_um2(self) -> float:
        return sum(mosaic.pixels * mosaic.pixel_nm**2 for mosaic in self.mosaics) * 1e-6

    def volume_files(self, block_px: int) -> float:
        return sum(_shards(mosaic, block_px) for mosaic in self.mosaics)


def _shards(mosaic: Mosaic, block_px: int) -> float:
    counts = (
        math.prod(math.ceil(side / block_px / 2**level) for side in mosaic.box.shape)
        for level in range(level_count(mosaic.box.shape))
    )
    return sum(max(count * mosaic.wanted.mean(), 1) for count in counts)


def _stages(config: Config, pixels: int) -> list[_Stage]:
    copies = config.export.copies(pixels)
    has_extras = pixels <= SMALL_PROJECT_PX or "fast" in copies
    chosen = [
        (_ALWAYS, True),
        (_JUDGING, config.series.applies("spoiled")),
        (_HOMOGENIZING, config.homogenize.enabled),
        (_SYNAPSES, config.synapses.enabled),
        (_EXTRAS, has_extras or config.agglomerate.method == "axes"),
        (_SCORING, config.microscope.driver == "simulator"),
    ]
    return [*(stage for stage, is_run in chosen if is_run), *(_COPIES[name] for name in copies)]


def _slowness() -> float:
    """Of this computer's cores. Timing them would give another plan each time."""
    traits = _PROCESSOR.read_text().split() if _PROCESSOR.exists() else []
    return 1 if {"AuthenticAMD", "avx512f"} <= set(traits) else _SLOWNESS_OF_OTHER_CORES


def analysis_footprint(config: Config, mosaics: Sequence[Mosaic]) -> dict[str, int]:
    """With the starter models. Restoration, and the little that overviews take, are left out."""
    size = _Size([mosaic for mosaic in mosaics if mosaic.region != OVERVIEW])
    stages = _stages(config, sum(mosaic.pixels for mosaic in mosaics))
    cost = _Stage(*map(sum, zip(*stages, strict=True)))
    sections, tiles = len(size.mosaics), sum(mosaic.tile_count for mosaic in size.mosaics)
    per_batch = max(config.compute.batch_megapixels * 1e6 // (size.pixels / sections), 1)
    batches = math.ceil(sections / per_batch)
    jobs = cost.jobs + batches * cost.jobs_per_batch
    rounds = 0 if config.imaging.is_uniform else config.imaging.rounds
    section_um2 = size.scanned_um2 / sections * size.voxels / size.pixels
    neurons = section_um2 * _NEURONS_PER_UM2 + sections * math.sqrt(section_um2) * _MORE_PER_UM
    shapes = min(config.export.shapes, neurons)
    shapes_um2 = size.scanned_um2 * shapes / neurons
    ns_per_px = cost.ns_per_px + cost.decodes * (_DECODE_NS_PER_PX + rounds * _RESCAN_NS_PER_PX)
    core_seconds = (
        _REPORT_SECONDS
        + jobs * _JOB_SECONDS
        + sections * _SECTION_SECONDS
        + size.pixels * ns_per_px * 1e-9
        + (tiles * cost.ms_per_tile + size.scanned_um2 * cost.ms_per_um2) * 1e-3
        + shapes * _SHAPE_SECONDS
        + shapes_um2 * _SHAPE_MS_PER_UM2 * 1e-3
    )
    stored_bytes = (
        _REPORT_BYTES
        + size.voxels * (cost.bytes_per_voxel + rounds * _RESCAN_BYTES_PER_VOXEL)
        + size.scanned_um2 * cost.bytes_per_um2
        + shapes * _SHAPE_BYTES
        + shapes_um2 * _SHAPE_BYTES_PER_UM2
    )
    shards = size.volume_files(config.compute.block_px)
    files = (
        cost.files
        + jobs * _FILES_PER_JOB
        # A volume has its metadata and an inventory for each batch.
        + cost.volumes * (shards + 7 + batches)
        # Each section has a thumbnail and a dozen tables, and each batch their inventories.
        + shards / 4
        + 14 * sections
        + 11 * batches
        + len(config.export.copies(size.pixels)) * (8 + 2 * size.voxels / _PRECOMPUTED_SHARD_PX)
        + shapes * _SHAPE_FILES
    )
    return {
        "analysis_core_seconds": round(core_seconds * _slowness()),
        "results_bytes": round(stored_bytes),
        "results_files": round(files),
    }

"""The threads, memory and run time that a job asks for."""

from collections.abc import Sequence
from dataclasses import dataclass

from smartem_lib.config.analysis import Compute
from smartem_lib.store.raw import MosaicEntry
from smartem_lib.store.volume import PIECE_PX

_BATCHES_PER_WORKER = 8
_LIGHT_WORK_FACTOR = 4
_PROCESS_MB = 450
_TILE_BYTES_PER_PX = 130
_BLOCK_BYTES_PER_PX = 160
_START_MINUTES = 10
_SECTION_SECONDS = 0.2
# Other cores and shared disks are slower, and real tissue has more supervoxels than the phantom.
_TIME_MARGIN = 4


def threads_for(mosaics: Sequence[MosaicEntry], compute: Compute, is_light: bool = False) -> int:
    """Starting a worker takes seconds, so each must get several times that much work."""
    if compute.scheduler or compute.jobqueue:
        return 1
    batches = _BATCHES_PER_WORKER * (_LIGHT_WORK_FACTOR if is_light else 1)
    per_worker_px = batches * compute.batch_megapixels * 1e6
    pixels = sum(mosaic.pixels for mosaic in mosaics)
    return int(min(max(pixels // per_worker_px, 1), compute.max_workers))


def workers_mb(tile_px: float, threads: int, compute: Compute) -> float:
    """A tile or a block for each worker, and what each process takes anyway."""
    task_bytes = max(
        tile_px * _TILE_BYTES_PER_PX, min(compute.block_px, PIECE_PX) ** 2 * _BLOCK_BYTES_PER_PX
    )
    return (threads + 1) * _PROCESS_MB + threads * task_bytes / 1e6


@dataclass(frozen=True)
class Cost:
    """That of a job over the tiles or blocks of its mosaics, as `benchmarks.scale` measured it."""

    ns_per_px: float = 0
    """Core time that its workers share."""
    serial_ns_per_px: float = 1
    """Core time in its own process."""
    bytes_per_px: float = 0.002
    """What the job's own process keeps for each pixel that it covers."""
    most_sections: int | None = None
    """If it keeps that for only so many sections at a time."""
    section_bytes_per_px: float = 0
    """What each process keeps for each pixel of the one section that it works on."""
    worker_mb: float = 0
    """What each worker needs besides."""
    extra_minutes: float = 0

    def memory_mb(self, mosaics: Sequence[MosaicEntry], threads: int, compute: Compute) -> int:
        pixels = sorted((mosaic.pixels for mosaic in mosaics), reverse=True)
        tile_px = max(mosaic.pixels / mosaic.tiles for mosaic in mosaics)
        kept_bytes = (threads + 1) * pixels[0] * self.section_bytes_per_px
        kept_bytes += sum(pixels[: self.most_sections]) * self.bytes_per_px
        working_mb = workers_mb(tile_px, threads, compute) + threads * self.worker_mb
        return round(working_mb + kept_bytes / 1e6)

    def minutes(self, mosaics: Sequence[MosaicEntry], threads: int, compute: Compute) -> int:
        workers = compute.max_workers if compute.jobqueue else threads
        ns_per_px = self.ns_per_px / workers + self.serial_ns_per_px
        work_minutes = sum(mosaic.pixels for mosaic in mosaics) * ns_per_px * 1e-9 / 60
        work_minutes += len(mosaics) * _SECTION_SECONDS / 60
        return round(_START_MINUTES + self.extra_minutes + _TIME_MARGIN * work_minutes)

"""The threads, memory and run time that a job asks for."""

import math
from dataclasses import dataclass

from smartem_lib.pipeline.scope import Scope

_LIGHT_WORK_FACTOR = 4
_PROCESS_MB = 450
_TILE_BYTES_PER_PX = 130
_BLOCK_BYTES_PER_PX = 160
_LEARNING_THREADS = 4
_START_MINUTES = 10
# Other cores and shared disks are slower, and real tissue has more supervoxels than the phantom.
_TIME_MARGIN = 4
# For each voxel of the input, as `benchmarks.isotropic` measured it.
_ISOTROPIC_NS_PER_PX = {"unet": 10_000, "small-transformer": 46_000, "paper-transformer": 333_000}
_ENSEMBLE_FACTOR = 4
_TRANSFORMER_MB = 2500


@dataclass(frozen=True)
class Cost:
    """That of a job over the tiles or blocks of its mosaics, as `benchmarks.scale` measured it."""

    ns_per_px: float = 200
    """Core time that its workers share."""
    serial_ns_per_px: float = 1
    """Core time in its own process."""
    parallel: bool = True
    bytes_per_px: float = 0.002
    """What the job's own process keeps for each pixel that it covers."""
    section_bytes_per_px: float = 0
    """What each process keeps for each pixel of the one section that it works on."""
    runs_networks: bool = False

    def threads(self, scope: Scope, batch: str | None) -> int:
        compute = scope.project.config.compute
        if not self.parallel or compute.scheduler or compute.jobqueue:
            return 1
        # Jobs over the whole stack do little to each pixel, so a worker pays only on more pixels.
        per_worker_px = scope.batch_px * (1 if batch else _LIGHT_WORK_FACTOR)
        return int(min(max(_pixels(scope, batch) // per_worker_px, 1), compute.max_workers))

    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        """A tile, a block or a section's tables for each worker, and tables for their parent."""
        entries = scope.entries(batch)
        tile_px = max(entry.pixels / entry.tiles for entry in entries)
        section_mb = max(entry.pixels for entry in entries) * self.section_bytes_per_px / 1e6
        tables_mb = _pixels(scope, batch) * self.bytes_per_px / 1e6
        return round(_workers_mb(scope, tile_px, threads) + (threads + 1) * section_mb + tables_mb)

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        compute = scope.project.config.compute
        workers = compute.max_workers if compute.jobqueue and self.parallel else threads
        ns_per_px = self.ns_per_px / workers + self.serial_ns_per_px
        return round(_START_MINUTES + _work_minutes(scope, batch, ns_per_px))


SERIAL = Cost(0, 0.2, parallel=False)
"""Of a job that reads only records and small tables."""
TABLES = Cost(0, 0.5, parallel=False, bytes_per_px=0.02)
"""Of a job that holds a row for each neuron or synapse."""
WHOLE_GRAPH = Cost(0, 50, bytes_per_px=0.6)
"""Of a job that holds the region graph of the whole stack."""


class AlignmentCost(Cost):
    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        """It holds the meshes of one window."""
        pixels = sorted(entry.pixels for entry in scope.entries())
        window_px = sum(pixels[-scope.project.config.align.window_sections :])
        return round(3 * _PROCESS_MB + window_px * self.bytes_per_px / 1e6)


class AgglomerationCost(Cost):
    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        if scope.project.config.agglomerate.method == "axes":
            return WHOLE_GRAPH.memory_mb(scope, batch, threads)
        return super().memory_mb(scope, batch, threads)


class RestorationCost(Cost):
    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        is_transformer = scope.project.config.restore.network != "unet"
        return super().memory_mb(scope, batch, threads) + is_transformer * threads * _TRANSFORMER_MB


class IsotropicCost(RestorationCost):
    def threads(self, scope: Scope, batch: str | None) -> int:
        return scope.project.config.compute.max_workers

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        settings = scope.project.config.restore
        ns_per_px = _ISOTROPIC_NS_PER_PX[settings.network] / threads
        ns_per_px *= _ENSEMBLE_FACTOR if settings.ensemble else 1
        return round(400 + _work_minutes(scope, batch, ns_per_px))


class TuningCost(RestorationCost):
    def threads(self, scope: Scope, batch: str | None) -> int:
        return _LEARNING_THREADS

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        return round(20 + 2 * scope.project.config.restore.minutes)


class FieldsCost(Cost):
    """Of a job that holds all calibration fields, and its examples, in memory."""

    def threads(self, scope: Scope, batch: str | None) -> int:
        return _LEARNING_THREADS if self.parallel else 1

    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        config = scope.project.config
        frames = config.calibration.fields * len(config.calibration.dwells_ns)
        frames_mb = frames * math.prod(config.imaging.tile_shape) * 4e-6
        return round(2000 + frames_mb + 3 * config.training.examples)

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        training = scope.project.config.training
        return 30 + training.steps // 50 + training.examples // 10


class AdaptationCost(FieldsCost):
    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        return round(30 + 3 * scope.project.config.training.adapt_minutes)


class TrialsCost(FieldsCost):
    def threads(self, scope: Scope, batch: str | None) -> int:
        config = scope.project.config
        return min(-(-config.calibration.fields // 4), config.compute.max_workers)

    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        tile_px = math.prod(scope.project.config.imaging.tile_shape)
        return super().memory_mb(scope, batch, threads) + round(
            _workers_mb(scope, tile_px, threads)
        )

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        return 240


def _pixels(scope: Scope, batch: str | None) -> int:
    return sum(entry.pixels for entry in scope.entries(batch))


def _work_minutes(scope: Scope, batch: str | None, ns_per_px: float) -> float:
    return _TIME_MARGIN * _pixels(scope, batch) * ns_per_px * 1e-9 / 60


def _workers_mb(scope: Scope, tile_px: float, threads: int) -> float:
    block_px = scope.project.config.compute.block_px
    task_bytes = max(tile_px * _TILE_BYTES_PER_PX, block_px**2 * _BLOCK_BYTES_PER_PX)
    return (threads + 1) * _PROCESS_MB + threads * task_bytes / 1e6

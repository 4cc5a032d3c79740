"""The threads, memory and run time that a job asks for."""

import math
from dataclasses import dataclass, replace

from smartem_lib.pipeline.scope import Scope

_LIGHT_WORK_FACTOR = 4
_PROCESS_MB = 700
_TILE_BYTES_PER_PX = 130
_BLOCK_BYTES_PER_PX = 160
_LEARNING_THREADS = 4


@dataclass(frozen=True)
class Cost:
    """That of a job over the tiles or blocks of its mosaics."""

    parallel: bool = True
    bytes_per_px: float = 0.1
    """What the job's own process keeps for each pixel that it covers."""

    def threads(self, scope: Scope, batch: str | None) -> int:
        compute = scope.project.config.compute
        if not self.parallel or compute.scheduler or compute.jobqueue:
            return 1
        # Jobs over the whole stack do little to each pixel, so a worker pays only on more pixels.
        per_worker_px = scope.batch_px * (1 if batch else _LIGHT_WORK_FACTOR)
        return int(min(max(_pixels(scope, batch) // per_worker_px, 1), compute.max_workers))

    def memory_mb(self, scope: Scope, batch: str | None, threads: int) -> int:
        """A tile or block for each worker, and tables in step with the data for their parent."""
        tile_px = max(entry.pixels / entry.tiles for entry in scope.entries(batch))
        tables_mb = _pixels(scope, batch) * self.bytes_per_px / 1e6
        return round(_workers_mb(scope, tile_px, threads) + tables_mb)

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        """A generous limit for cluster queues: several times what the slowest stage needs."""
        return round(20 + _pixels(scope, batch) * 2e-6 / 60 / threads)


SERIAL = Cost(parallel=False)
GRAPH = Cost(bytes_per_px=0.6)
"""Of a job that holds the region graph of the whole stack."""
SERIAL_GRAPH = replace(GRAPH, parallel=False)


class IsotropicCost(Cost):
    def threads(self, scope: Scope, batch: str | None) -> int:
        return scope.project.config.compute.max_workers

    def minutes(self, scope: Scope, batch: str | None, threads: int) -> int:
        return 20 * super().minutes(scope, batch, threads)


class RestorerCost(Cost):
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


def _workers_mb(scope: Scope, tile_px: float, threads: int) -> float:
    block_px = scope.project.config.compute.block_px
    task_bytes = max(tile_px * _TILE_BYTES_PER_PX, block_px**2 * _BLOCK_BYTES_PER_PX)
    return (threads + 1) * _PROCESS_MB + threads * task_bytes / 1e6

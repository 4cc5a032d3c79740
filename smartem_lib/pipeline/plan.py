"""What the Snakefile needs to know of each job: the settings that it reads, and its size."""

import math
from typing import Any

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest
from smartem_lib.pipeline.layout import SectionPlan

_LIGHT_WORK_FACTOR = 4
_PROCESS_MB = 700
_TILE_BYTES_PER_PX = 130
_BLOCK_BYTES_PER_PX = 160


class WorkPlan(SectionPlan):
    @property
    def has_truth(self) -> bool:
        return self.project.config.microscope.driver == "simulator"

    def retakes(self, batch: str) -> int:
        return sum(len(self._raw.replaced_tiles(name)) for name in self.sections(batch))

    def imaging_settings(self, batch: str) -> list[Any]:
        geometry = [self._entries[name].geometry for name in self.sections(batch)]
        return [geometry, self.settings("imaging", "simulator") if self.planned else None]

    def settings(self, *keys: str) -> dict[str, Any]:
        """Values of groups or of `group.key`. A job reruns when those in its params change."""
        values = {}
        for key in keys:
            group, _, name = key.partition(".")
            value = self.project.config.model_dump(mode="json", include={group})[group]
            values[key] = value[name] if name else value
        return values

    def model(self, name: str) -> str | None:
        models = self.project.models()
        return file_digest(models[name][0]) if name in models else None

    def contents(self, configured: str | None) -> list[str]:
        """Digests of a file, or of those in a folder."""
        path = self.project.optional_path(configured)
        if path and not path.exists():
            raise SmartEMError(f"{path}: does not exist. Correct the path in config.yaml.")
        files = [] if not path else sorted(path.iterdir()) if path.is_dir() else [path]
        return [f"{file.name} {file_digest(file)}" for file in files if file.is_file()]

    def pixels(self, batch: str | None = None) -> int:
        return sum(self._entries[name].pixels for name in self.sections(batch))

    def threads(self, batch: str | None = None) -> int:
        compute = self.project.config.compute
        if compute.scheduler or compute.jobqueue:
            return 1
        # Jobs over the whole stack do little to each pixel, so a worker pays only on more pixels.
        per_worker_px = self._batch_px * (1 if batch else _LIGHT_WORK_FACTOR)
        return int(min(max(self.pixels(batch) // per_worker_px, 1), compute.max_workers))

    def memory_mb(self, threads: int, batch: str | None = None, bytes_per_px: float = 0.1) -> int:
        """A tile or block for each worker, and tables in step with the data for their parent."""
        entries = (self._entries[name] for name in self.sections(batch))
        tile_px = max((entry.pixels / entry.tiles for entry in entries), default=0)
        task_bytes = max(
            tile_px * _TILE_BYTES_PER_PX,
            self.project.config.compute.block_px**2 * _BLOCK_BYTES_PER_PX,
        )
        return round(
            (threads + 1) * _PROCESS_MB
            + (threads * task_bytes + self.pixels(batch) * bytes_per_px) / 1e6
        )

    def fields_memory_mb(self) -> int:
        """Training holds all calibration fields, and its examples, in memory."""
        config = self.project.config
        frames = config.calibration.fields * len(config.calibration.dwells_ns)
        return round(
            2000
            + frames * math.prod(config.imaging.tile_shape) * 4e-6
            + 3 * config.training.examples
        )

    def minutes(self, threads: int, batch: str | None = None) -> int:
        """A generous limit for cluster queues: several times what the slowest stage needs."""
        return round(20 + self.pixels(batch) * 2e-6 / 60 / threads)

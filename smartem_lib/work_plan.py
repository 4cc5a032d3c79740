"""What the Snakefile needs to know of a project: its jobs, their size and their settings."""

import math
from collections.abc import Collection, Iterable
from typing import Any

from smartem_lib.acquire.preflight import check_inputs, describe_acquisition
from smartem_lib.errors import SmartEMError
from smartem_lib.files import file_digest
from smartem_lib.images import list_pages
from smartem_lib.project import Project
from smartem_lib.store.raw import RawStore, SectionEntry

_LIGHT_WORK_FACTOR = 4
_PROCESS_MB = 700
_TILE_BYTES_PER_PX = 130
_BLOCK_BYTES_PER_PX = 160


class WorkPlan:
    """Sections are grouped into batches, and a stage runs one job for each batch.

    A large section is a batch of its own. Small ones share, because starting a job takes seconds.
    """

    def __init__(
        self, project: Project, may_image: bool, finished: Collection[int] | None = None
    ) -> None:
        """Unless it `may_image`, the work covers the `finished` sections, or those in raw/."""
        self.project, self._raw = project, RawStore(project.raw)
        self.planned = check_inputs(project)
        self.may_image = may_image and bool(self.planned)
        self._entries = entries = self._read_entries()
        if self.may_image:
            finished = range(len(entries))
        elif finished is None:
            finished = [z for z, entry in enumerate(entries) if self._raw.is_finished(entry)]
        self.z = {entries[z].name: z for z in finished}
        self.unfinished = len(entries) - len(self.z)
        bad = project.config.align.bad_sections
        self._usable = [name for name in self.z if name not in bad]
        self._rank = {name: rank for rank, name in enumerate(self._usable)}
        self._check(bad)
        self._batches: dict[str, list[str]] = {}
        self._batch_of: dict[str, str] = {}
        self._form_batches()

    def _read_entries(self) -> list[SectionEntry]:
        if self.planned:
            return describe_acquisition(self.project, self.planned).sections
        recorded = self._raw.read_acquisition()
        return recorded.sections if recorded else []

    def _check(self, bad: Iterable[str]) -> None:
        masks = self.project.optional_path(self.project.config.align.fold_masks)
        named = {
            "align.bad_sections": bad,
            "align.fold_masks": [p.name for p in list_pages(masks)] if masks else [],
        }
        for key, names in named.items():
            if unknown := set(names) - {entry.name for entry in self._entries}:
                raise SmartEMError(
                    f"config.yaml: {key} names '{min(unknown)}', which is no section. "
                    "Use the names of the folders in raw/."
                )

    def require_sections(self) -> None:
        if not self.z:
            raise SmartEMError(
                f"{self.project.raw}: holds no finished section, and this run does not use the "
                "microscope. Run the target `acquire`, or copy raw/ from the microscope's computer."
            )
        if not self._usable:
            raise SmartEMError("config.yaml: align.bad_sections leaves no section to analyse.")

    def _form_batches(self) -> None:
        batch, pixels = "", 0
        for z, entry in enumerate(self._entries):
            if not batch or pixels + entry.pixels > self._batch_px:
                batch, pixels = f"z{z:04d}", 0
            pixels += entry.pixels
            if entry.name in self.z:
                self._batches.setdefault(batch, []).append(entry.name)
                self._batch_of[entry.name] = batch

    @property
    def _batch_px(self) -> float:
        return self.project.config.compute.batch_megapixels * 1e6

    @property
    def has_truth(self) -> bool:
        return self.project.config.microscope.driver == "simulator"

    def sections(self, batch: str | None = None) -> list[str]:
        return self._batches[batch] if batch else list(self.z)

    def usable(self, batch: str | None = None) -> list[str]:
        return [name for name in self.sections(batch) if name in self._rank]

    def earlier(self, batch: str, count: int) -> dict[str, list[str]]:
        """For each usable section of the batch, the usable ones before it, nearest first."""
        ranks = {name: self._rank[name] for name in self.usable(batch)}
        return {
            name: self._usable[max(rank - count, 0) : rank][::-1] for name, rank in ranks.items()
        }

    def with_earlier(self, batch: str, count: int) -> list[str]:
        earlier = self.earlier(batch, count)
        return sorted(
            {*earlier, *(name for names in earlier.values() for name in names)},
            key=self.z.__getitem__,
        )

    def batches(self, sections: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(self._batch_of[name] for name in sections))

    def retakes(self, batch: str) -> int:
        return sum(len(self._raw.replaced_tiles(name)) for name in self.sections(batch))

    def imaging_settings(self, batch: str) -> list[Any]:
        geometry = [self._entries[self.z[name]].geometry for name in self.sections(batch)]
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
        return sum(self._entries[self.z[name]].pixels for name in self.sections(batch))

    def threads(self, batch: str | None = None) -> int:
        compute = self.project.config.compute
        if compute.scheduler or compute.jobqueue:
            return 1
        # Jobs over the whole stack do little to each pixel, so a worker pays only on more pixels.
        per_worker_px = self._batch_px * (1 if batch else _LIGHT_WORK_FACTOR)
        return int(min(max(self.pixels(batch) // per_worker_px, 1), compute.max_workers))

    def memory_mb(self, threads: int, batch: str | None = None, bytes_per_px: float = 0.1) -> int:
        """A tile or block for each worker, and tables in step with the data for their parent."""
        entries = (self._entries[self.z[name]] for name in self.sections(batch))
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

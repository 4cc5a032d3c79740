"""What stages are built from: a run's mosaics, settings and files."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

from smartem_lib.config import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.nets.model_file import ModelFile
from smartem_lib.pipeline.scope import Scope
from smartem_lib.pipeline.stage import Selection, Stage, Tracked
from smartem_lib.wafer.grid import Mosaic


class Plan(Scope):
    @property
    def config(self) -> Config:
        return self.project.config

    @property
    def has_truth(self) -> bool:
        return self.config.microscope.driver == "simulator"

    def select(self, names: Sequence[str]) -> Selection:
        return Selection(names, self.config.membranes, self.config.not_tissue)

    def records(self, stage: type[Stage], mosaics: Iterable[str]) -> list[str]:
        """Those of the stage's jobs that cover these mosaics."""
        return [stage.record.format(batch=batch) for batch in self.batches(mosaics)]

    def retakes(self, batch: str) -> int:
        return sum(len(self.project.raw_store.replaced_tiles(name)) for name in self.mosaics(batch))

    @cached_property
    def models(self) -> dict[str, Tracked[ModelFile]]:
        """Those in use, by name."""
        return {
            name: Tracked(model, file_digest(model.path))
            for name, model in self.project.models().items()
        }

    def model(self, name: str) -> Tracked[ModelFile]:
        if name not in self.models:
            raise SmartEMError(
                f"config.yaml: this target needs the {name} model, whose stage is switched off. "
                "Switch it on, or ask for another target."
            )
        return self.models[name]

    @cached_property
    def wafer(self) -> Tracked[list[Mosaic]]:
        """The planned mosaics."""
        return Tracked(self.planned, value_digest([e.geometry for e in self.acquisition.sections]))

    def file(self, configured: str | None) -> Tracked[Path | None]:
        """A file or folder that a setting may name, tracked by its contents."""
        if configured not in self._files:
            path = self.project.optional_path(configured)
            if path and not path.exists():
                raise SmartEMError(f"{path}: does not exist. Correct the path in config.yaml.")
            files = [] if not path else sorted(path.iterdir()) if path.is_dir() else [path]
            contents = [(file.name, file_digest(file)) for file in files if file.is_file()]
            self._files[configured] = Tracked(path, value_digest(contents))
        return self._files[configured]

    @cached_property
    def _files(self) -> dict[str | None, Tracked[Path | None]]:
        return {}

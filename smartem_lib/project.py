"""A project folder: config.yaml, raw/ and results/."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from smartem_lib.config import Config, read_config
from smartem_lib.nets.model_file import starter_path


@dataclass(frozen=True)
class Project:
    root: Path
    config: Config

    @classmethod
    def open(cls, folder: Path, overrides: Mapping[str, Any] | None = None) -> Self:
        """A checkout, which has config/config.yaml instead, is a project too."""
        path, in_checkout = folder / "config.yaml", folder / "config" / "config.yaml"
        if not path.exists() and in_checkout.exists():
            path = in_checkout
        return cls(folder.absolute(), read_config(path, overrides))

    def path(self, configured: str) -> Path:
        """Resolve a path from the config, which may have been written on Windows."""
        return self.root / Path(configured.replace("\\", "/")).expanduser()

    def optional_path(self, configured: str | None) -> Path | None:
        return self.path(configured) if configured else None

    def models(self) -> dict[str, tuple[Path, str]]:
        """The file of each model in use, and what it has to predict."""
        config = self.config
        chosen = {
            "decision": (config.imaging.decision_model, "borders"),
            "borders": (config.borders.model, "borders"),
        }
        if config.imaging.policy == "errnet":
            chosen["errors"] = (config.imaging.error_model, "errors")
        else:
            chosen["gain"] = (config.imaging.gain_model, "expected VI")
            if config.imaging.rounds > 1:
                chosen["review"] = (
                    config.imaging.review_model or str(starter_path("borders")),
                    "borders",
                )
        for name in ("include", "exclude"):
            if path := getattr(config.imaging, f"{name}_model"):
                chosen[name] = (path, "structure")
        if config.homogenize.enabled:
            chosen["homogenizer"] = (config.homogenize.model, "slow scan")
        return {
            name: (self.optional_path(path) or starter_path(name), role)
            for name, (path, role) in chosen.items()
        }

    @property
    def raw(self) -> Path:
        return self.root / "raw"

    @property
    def results(self) -> Path:
        return self.root / "results"

    def work(self, section: str, name: str) -> Path:
        """An intermediate result of one section."""
        return self.results / "work" / section / name

    def volume(self, name: str) -> Path:
        return self.results / "volumes" / f"{name}.ome.zarr"

"""A project folder: config.yaml, raw/ and results/."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from smartem_lib.config import Config, read_config
from smartem_lib.config.imaging import classifier_name
from smartem_lib.nets.model_file import read_card, starter_path

DECIDING_MODELS = {"decision", "review", "errors", "gain", "include", "exclude"}
"""Those that a rescan policy may use."""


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
        if config.imaging.policy == "cascade":
            del chosen["decision"]
            for count in config.imaging.cascade.classified_counts:
                path = f"{config.imaging.cascade.classifiers}/{classifier_name(count)}"
                chosen[f"count_{count}"] = (path, "structure")
        elif config.imaging.policy == "errnet":
            chosen["errors"] = (config.imaging.error_model, "errors")
        else:
            chosen["gain"] = (config.imaging.gain_model, "expected VI")
            if config.imaging.rounds > 1:
                chosen["review"] = (
                    config.imaging.review_model or str(starter_path("borders")),
                    "borders",
                )
        for name in ("include", "exclude"):
            if model := getattr(config.imaging, f"{name}_model"):
                chosen[name] = (model, "structure")
        if config.agglomerate.method == "affinities":
            chosen["affinities"] = (config.agglomerate.model, "affinities")
        if config.synapses.enabled:
            chosen["synapses"] = (config.synapses.model, "synapses")
            chosen["partners"] = (config.synapses.partner_model, "partners")
        if config.homogenize.enabled:
            chosen["homogenizer"] = (config.homogenize.model, "slow scan")
        restore = config.restore
        for name in restore.roles if restore.network == "unet" else ():
            given = restore.model if name == "isotropic" else restore.inpainting_model
            # A transformer has learned both tasks.
            does_both = given and read_card(self.path(given)).family == "transformer"
            chosen[name] = (given, "isotropic" if does_both else name)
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

    def graph(self, name: str) -> Path:
        return self.results / "graph" / f"{name}.parquet"

    def table(self, name: str) -> Path:
        return self.results / "tables" / f"{name}.parquet"

    def volume(self, name: str) -> Path:
        return self.results / "volumes" / f"{name}.ome.zarr"

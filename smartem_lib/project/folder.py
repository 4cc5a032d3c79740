"""A project folder: config.yaml, raw/, ledger/ and results/."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from smartem_lib.acquire.policies import deciding_models
from smartem_lib.config.model import Config
from smartem_lib.config.read import read_config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import resolved
from smartem_lib.core.text import quoted
from smartem_lib.nets.model_file import ModelFile, chosen_model, read_card
from smartem_lib.readers.images import list_pages
from smartem_lib.readers.srois.read import read_srois
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.raw import RawStore
from smartem_lib.wafer.grid import Mosaic
from smartem_lib.wafer.mosaics import lay_out_wafer, simulated_ribbon

PROJECT_LOCK = Path(".snakemake", "smartem.lock")
LAST_RUN = Path(".snakemake", "smartem-mosaics.json")
"""Its mosaics and settings. A cluster job must see what its submitter saw, though more arrive."""
_PHANTOM_SECTIONS = 12


def config_path(folder: Path) -> Path:
    """A checkout, which has config/config.yaml instead, is a project too."""
    path, in_checkout = folder / "config.yaml", folder / "config" / "config.yaml"
    return in_checkout if in_checkout.exists() and not path.exists() else path


def require_project(config: Path) -> None:
    if config.is_file():
        return
    raw = RawStore(config.parent / "raw")
    if raw.is_imported():
        remedy = "The import did not finish. Run the same `smartem import` again, and it goes on."
    elif raw.root.exists():
        remedy = "Restore it from a copy, because raw/ holds what was scanned with it."
    else:
        remedy = f"Make a project with `smartem init {quoted(config.parent)}`."
    raise SmartEMError(f"{config}: not found. {remedy}")


@dataclass(frozen=True)
class Project:
    root: Path
    config: Config

    @classmethod
    def open(cls, folder: Path, overrides: Mapping[str, Any] | None = None) -> Self:
        require_project(path := config_path(folder))
        recorded = RawStore(folder / "raw").read_acquisition()
        scanned_with = recorded.settings.get("imaging") if recorded else None
        return cls(folder.absolute(), read_config(path, overrides, scanned_with))

    def path(self, configured: str) -> Path:
        return resolved(self.root, configured)

    def optional_path(self, configured: str | None) -> Path | None:
        return self.path(configured) if configured else None

    def models(self) -> dict[str, ModelFile]:
        """Each model in use, by name."""
        config, model = self.config, partial(chosen_model, self.root)
        chosen = deciding_models(config.imaging, self.root)
        chosen["borders"] = model(config.borders.model, "borders", "borders")
        if config.agglomerate.method == "affinities":
            chosen["affinities"] = model(config.agglomerate.model, "affinities", "affinities")
            chosen["joiner"] = model(config.agglomerate.joiner, "joiner", "joiner")
        chosen["kinds"] = model(None, "kinds", "kinds")
        if config.synapses.enabled:
            chosen["synapses"] = model(config.synapses.model, "synapses", "synapses")
            chosen["partners"] = model(config.synapses.partner_model, "partners", "partners")
        if config.homogenize.enabled:
            chosen["homogenizer"] = model(config.homogenize.model, "homogenizer", "slow scan")
        restore = config.restore
        for name in restore.roles if restore.network == "unet" else ():
            given = restore.model if name == "isotropic" else restore.inpainting_model
            # A transformer has learned both tasks.
            does_both = given and read_card(self.path(given)).family == "transformer"
            chosen[name] = model(given, name, "isotropic" if does_both else name)
        return chosen

    def mosaics(self) -> list[Mosaic]:
        """In the order of imaging. A project without a microscope plans none."""
        config, wafer = self.config, self.config.wafer
        if config.microscope.driver == "none":
            return []
        if wafer.sroi:
            srois = read_srois(self.path(wafer.sroi), self.optional_path(wafer.landmarks), wafer)
        else:
            specimen = self.optional_path(config.simulator.specimen)
            available = len(list_pages(specimen)) if specimen else _PHANTOM_SECTIONS
            srois = simulated_ribbon(wafer.sections or available)
        return lay_out_wafer(srois, wafer, config.imaging, config.multiresolution)

    @property
    def raw(self) -> Path:
        return self.root / "raw"

    @property
    def results(self) -> Path:
        return self.root / "results"

    @property
    def ledger(self) -> LedgerFolder:
        return LedgerFolder.of(self.root)

    @property
    def raw_store(self) -> RawStore:
        return RawStore(self.raw)

    def volume_path(self, name: str) -> Path:
        return self.results / "volumes" / f"{name}.ome.zarr"

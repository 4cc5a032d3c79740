"""Reading a project from Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from smartem_lib.acquire.scanning import ScannedTile
from smartem_lib.core.errors import SmartEMError
from smartem_lib.export.navis import as_navis
from smartem_lib.operate.status import estimate_project
from smartem_lib.project.folder import Project
from smartem_lib.project.preflight import check_inputs
from smartem_lib.store.tables import load_table
from smartem_lib.store.tile_file import read_tile
from smartem_lib.store.volume import Volume


@dataclass(frozen=True)
class OpenedProject:
    """A project's plan, scans and results. Nothing here changes the project or images anything.

    >>> project = open_project(folder / "project")
    >>> project.mosaics(), project.tiles("s0000")[:2]
    (['s0000', 's0001'], ['r000_c000', 'r000_c001'])
    """

    _project: Project

    def plan(self) -> dict[str, Any]:
        """The figures of `smartem plan --json`, in seconds, ns and bytes.

        >>> open_project(folder / "project").plan()["tiles"]
        8
        """
        if not (mosaics := check_inputs(self._project)):
            raise SmartEMError(f"{self._project.root}: has no microscope, so no plan.")
        return estimate_project(self._project, mosaics)

    def mosaics(self) -> list[str]:
        """The names of the finished mosaics in raw/. Without regions, each is one section."""
        raw = self._project.raw_store
        recorded = raw.read_acquisition()
        return [e.name for e in (recorded.sections if recorded else ()) if raw.is_finished(e)]

    def tiles(self, mosaic: str) -> list[str]:
        """The names of a mosaic's tiles, in the order of imaging."""
        _require("mosaic", mosaic, self.mosaics())
        return [tile.name for tile in self._project.raw_store.read_mosaic(mosaic).tiles]

    def tile(self, mosaic: str, name: str) -> ScannedTile:
        """A raw tile, checked against its checksum and fused, in the detector's counts.

        >>> open_project(folder / "project").tile("s0000", "r000_c000").image.shape
        (256, 256)
        """
        _require("tile", name, self.tiles(mosaic))
        raw = self._project.raw_store
        fusion = read_tile(raw.tile_path(mosaic, name)).fuse()
        return ScannedTile(fusion.image, fusion.dwell_ns)

    def volumes(self) -> list[str]:
        """The names of the volumes that have been made."""
        made = (self._project.results / "volumes").glob("*.ome.zarr/zarr.json")
        return sorted(path.parent.name.removesuffix(".ome.zarr") for path in made)

    def volume(self, name: str) -> Volume:
        """A (z, y, x) array on disk, which reads only what is sliced from it.

        It has `shape`, `dtype`, and `voxel_nm` as (section thickness, pixel size).

        >>> neurons = open_project(folder / "analysed").volume("neurons")
        >>> neurons[0, :20, -10:].shape, np.asarray(neurons).shape == neurons.shape
        ((20, 10), True)
        """
        remedy = " The target `extras` makes it." if name in ("fast", "depth") else ""
        _require("volume", name, self.volumes(), remedy)
        return Volume(self._project.volume_path(name))

    def tables(self) -> list[str]:
        """The names of the tables that have been made."""
        return sorted(self._table_files())

    def table(self, name: str) -> pd.DataFrame:
        """A table of results/tables or results/qc.

        >>> int(open_project(folder / "analysed").table("neurons").neuron[0])
        1
        """
        _require("table", name, self.tables())
        if (path := self._table_files()[name]).suffix == ".parquet":
            return load_table(path)
        return pd.read_csv(
            path, dtype=dict.fromkeys(("section", "partner", "overview", "name"), str)
        )

    def neuron(self, number: int) -> Any:
        """Its skeleton as a `navis.TreeNeuron` in nanometres, with its `id`, `name` and `kind`.

        Its synapses are the `connectors`, whose `type` is 0 where it sends and 1 where it receives.
        """
        rows = self.table("neurons").query("neuron == @number")
        if not len(rows):
            raise SmartEMError(f"The project has no neuron {number}. See the table `neurons`.")
        if not (swc := self._project.results / "skeletons" / f"{int(number)}.swc").exists():
            raise SmartEMError(
                f"{swc}: does not exist. Fragments get no skeleton. For a small neuron, raise "
                "export.shapes in config.yaml, and run the analysis."
            )
        synapses = self.table("synapses") if "synapses" in self.tables() else None
        return as_navis(swc, rows.iloc[0], synapses, self.volume("neurons").voxel_nm)

    def _table_files(self) -> dict[str, Path]:
        patterns = ("qc/*.csv", "qc/*.parquet", "tables/*.parquet")
        return {path.stem: path for kind in patterns for path in self._project.results.glob(kind)}


def open_project(folder: str | Path) -> OpenedProject:
    """Open the project whose config.yaml is in `folder`.

    >>> open_project(folder / "analysed").volumes()
    ['fused', 'neurons']
    """
    return OpenedProject(Project.open(Path(folder)))


def _require(kind: str, name: str, available: Sequence[str], remedy: str = "") -> None:
    if name not in available:
        listed = ", ".join(available[:20]) or "none yet, so run the workflow first"
        raise SmartEMError(f"The project has no {kind} '{name}'. It has: {listed}.{remedy}")

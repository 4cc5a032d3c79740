"""Starting the ledger from results that have none, as those of 0.4.1 and before."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.identities import remember
from smartem_lib.connectome.neurons import takes_edits
from smartem_lib.connectome.placements import record_placement
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.project.folder import Project
from smartem_lib.register.montage import Montages
from smartem_lib.store.arrays import Folders
from smartem_lib.store.columns import ALIGNMENT, REGIONS, TILES
from smartem_lib.store.graph import Assignment, section_nodes
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tables import load_table
from smartem_lib.store.tiles import Mosaics
from smartem_lib.store.volume import Volume


@dataclass(frozen=True)
class _MosaicsAsAnalysed(Mosaics):
    """Tiles may have been retaken since."""

    checksums: dict[tuple[str, str], str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> MosaicRecord:
        mosaic = super().__getitem__(name)
        for tile in mosaic.tiles:
            tile.sha256 = self.checksums.get((name, tile.name), tile.sha256)
        return mosaic


def montages_in_results(project: Project) -> Montages:
    results, work = project.results, project.results / "work"
    if not (work / "alignment").exists():
        raise SmartEMError(f"{results}: holds no alignment. Run the analysis first.")
    if (results / "qc" / "regions.csv").exists():
        placed = load_table(results / "qc" / "regions.csv", REGIONS)
    else:
        placed = load_table(results / "qc" / "alignment.csv", ALIGNMENT)
    checksums = {}
    if (table := results / "tables" / "tiles.parquet").exists():
        checksums = load_table(table, TILES).set_index(["section", "tile"]).sha256.to_dict()
    planes = dict(zip(placed.section, placed.z.tolist(), strict=True))
    mosaics = _MosaicsAsAnalysed(project.raw, planes, checksums=checksums)
    return Montages(
        mosaics, _newest_last(work / "stitched"), _newest_last(work / "regions", work / "alignment")
    )


def _newest_last(batches: Path, *others: Path) -> Folders:
    """Folders of batches that were formed otherwise may still lie there."""
    return Folders([*others, *sorted(batches.glob("z*"), key=lambda path: path.stat().st_mtime)])


def adopt_results(project: Project) -> None:
    """Before a run changes them, so that typed edits, tracings and ids keep their meaning."""
    ledger, graph = project.ledger, project.results / "graph"
    supervoxels = Volume(project.volume_path("supervoxels"))
    assignment = Assignment(graph / "assignment.parquet")

    def neurons(z: int) -> pd.DataFrame:
        nodes = section_nodes(graph / "supervoxels.parquet", z)[["id", "pixels"]]
        return nodes.merge(assignment.rows(z)).rename(columns={"neuron": "object"})

    try:
        record_placement(ledger, montages := montages_in_results(project), None, None)
        if takes_edits(assignment):
            remember(neurons, montages.mosaics.planes, Anchorage(ledger, supervoxels))
    except SmartEMError as error:
        log.warning("The neurons get new ids, because the old results are not whole: %s", error)

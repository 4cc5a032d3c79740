"""Keeping each placement that something was made in, and noting what was made in which."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.core.workers import Workers
from smartem_lib.readers.edits import read_edit_table
from smartem_lib.readers.skeletons import read_tracings
from smartem_lib.register.montage import Montages
from smartem_lib.store.arrays import SUFFIX, load_arrays, pack, pack_of, save_arrays
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tiles import Mosaics

_ABOUT = f"_about{SUFFIX}"
_NOTED_NODES = 64


@dataclass(frozen=True)
class _MosaicsAsPlaced(Mosaics):
    """With the checksums that their tiles had then."""

    folder: Path = Path()

    def __getitem__(self, name: str) -> MosaicRecord:
        stored = load_arrays(self.folder / f"{name}{SUFFIX}")
        return MosaicRecord.model_validate_json(stored["record"].tobytes())


def open_placement(ledger: LedgerFolder, name: str) -> Montages:
    folder = ledger.placement(name)
    about = load_arrays(folder / _ABOUT)
    planes = dict(zip(about["mosaics"].tolist(), about["z"].tolist(), strict=True))
    return Montages(_MosaicsAsPlaced(ledger.raw, planes, folder=folder), folder, folder)


def record_placement(
    ledger: LedgerFolder, montages: Montages, edits: Path | None, skeletons: Path | None
) -> str:
    """Make it the current one. The edits and tracings so far were made before it existed."""
    name, record = _stored(ledger, montages), ledger.read_placements()
    if (before := record["current"]) not in ("", name):
        for edit in read_edit_table(edits)[1].values() if edits else ():
            if not edit.anchors:
                record["edits"].setdefault(edit.key, before)
        for nodes in (tracing.nodes for tracing in (read_tracings(skeletons) if skeletons else ())):
            sample = np.unique(_places(nodes))[:_NOTED_NODES].tolist()
            noted = {"placement": traced_in(ledger, nodes), "nodes": sample}
            record["tracings"] += [noted] * (noted not in record["tracings"])
    ledger.write_placements(record | {"current": name})
    return name


def _stored(ledger: LedgerFolder, montages: Montages) -> str:
    workers, planes = Workers(), montages.mosaics.z
    folder = workers.scratch / "placement"
    for mosaic in montages.mosaics:
        file = f"{mosaic.name}{SUFFIX}"
        record = np.frombuffer(mosaic.model_dump_json().encode(), np.uint8)
        arrays = load_arrays(montages.stitched / file) | load_arrays(montages.alignment / file)
        save_arrays(folder / file, record=record, **arrays)
    save_arrays(folder / _ABOUT, mosaics=list(planes), z=list(planes.values()))
    name = value_digest(sorted(map(file_digest, folder.iterdir())))[:16]
    pack(folder, to=ledger.placement(name))
    return name


def forget_unused_placements(ledger: LedgerFolder) -> None:
    """Call it once the neurons' ids have been carried into the current one."""
    record = ledger.read_placements()
    traced = (noted["placement"] for noted in record["tracings"])
    used = {record["current"], *record["edits"].values(), *traced}
    kept = {pack_of(ledger.placement(name)) for name in used}
    for path in set(ledger.placement(record["current"]).parent.glob("*.zip")) - kept:
        path.unlink()


def traced_in(ledger: LedgerFolder, nodes: pd.DataFrame) -> str:
    """The placement of one file's nodes. A file that has been traced on keeps that of its past."""
    record, places = ledger.read_placements(), _places(nodes)
    for noted in reversed(record["tracings"]):
        if np.isin(noted["nodes"], places).mean() >= 0.5:
            return str(noted["placement"])
    return str(record["current"])


def _places(nodes: pd.DataFrame) -> np.ndarray:
    """A number for each node's place. The smallest of them are a sample that is spread evenly."""
    thousandths = np.rint(nodes[["x", "y", "z"]].to_numpy().clip(-1e15, 1e15) * 1000)
    return np.asarray(thousandths.astype(np.int64) @ [73_856_093, 19_349_663, 83_492_791] % 2**48)

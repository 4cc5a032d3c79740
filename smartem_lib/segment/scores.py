"""Scoring the edges of the region graph."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.kinds import TISSUES
from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import score_by_affinities, score_by_axes
from smartem_lib.store.arrays import Folders
from smartem_lib.store.columns import AXES, CONTACTS, OVERLAPS, SUPERVOXELS, Columns
from smartem_lib.store.graph import plane_of
from smartem_lib.store.tables import load_table, row_count, write_parts


def score_graph(
    measured: Folders,
    planes: Sequence[int],
    method: str,
    supervoxels: Path,
    edges: Path,
    workers: Workers,
) -> None:
    """Write the two tables, with a part for each section."""
    write_parts(supervoxels, map(partial(_nodes, measured), planes))
    if not row_count(supervoxels):
        raise SmartEMError(
            "No section shows any tissue: they are blank, or hold nothing but noise. Look at the "
            "scans in raw/. If they do show tissue, set not_tissue and series.corrections to []."
        )
    write_parts(edges, workers.stream(partial(_edges, measured, method), planes, "scores"))


def _sums(measured: Folders, z: int, columns: Columns) -> pd.DataFrame:
    return load_table(measured / f"{z}.nodes.parquet", columns).sort_values("id", ignore_index=True)


def _nodes(measured: Folders, z: int) -> pd.DataFrame:
    sums = _sums(measured, z, SUPERVOXELS)
    nodes = sums[["id", "pixels"]].assign(z=z, y=sums.y / sums.pixels, x=sums.x / sums.pixels)
    shares = sums.reindex(columns=TISSUES, fill_value=0).div(255 * sums.pixels, axis=0)
    return nodes.assign(at_edge=sums.get("edge", 0) > 0).join(shares.astype("float32"))


def _edges(measured: Folders, method: str, z: int) -> pd.DataFrame:
    contacts = load_table(measured / f"{z}.contacts.parquet", CONTACTS[method])
    overlaps = load_table(measured / f"{z}.overlaps.parquet", OVERLAPS[method])
    if overlaps.duplicated(["a", "b"]).any():
        # Along the rim of a spoiled part, a pair is one step apart here and two there.
        sums = dict.fromkeys(overlaps.columns.drop(["a", "b"]), "sum") | {"step": "min"}
        overlaps = overlaps.groupby(["a", "b"], as_index=False).agg(sums)
    if method == "affinities":
        return score_by_affinities(contacts, overlaps)
    linked = sorted({z, *plane_of(overlaps.a).tolist()})
    return score_by_axes(
        pd.concat(_sums(measured, other, AXES) for other in linked), contacts, overlaps
    )

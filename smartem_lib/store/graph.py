"""The tables of supervoxels, edges and neurons, which are read one section at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.files import file_stamp
from smartem_lib.store.columns import ASSIGNMENT, EDGES, LOOKS, SUPERVOXELS, Columns, Kind
from smartem_lib.store.tables import column_error, conformed, load_range, write_parts
from smartem_lib.store.volume import SECTION_SHIFT

NUMBERED_BY_SIZE = "smartem_numbered_by_size"
"""The remark on a table of clusters whose numbers mean nothing beyond one analysis."""


def write_clusters(path: Path, planes: Iterable[pd.DataFrame]) -> None:
    write_parts(path, planes, {NUMBERED_BY_SIZE: "true"})


def plane_of(ids: np.ndarray | pd.Series) -> np.ndarray:
    return (np.asarray(ids, np.uint64) >> SECTION_SHIFT).astype(np.int64)


def _rows_of_plane(path: Path, columns: Columns, keys: list[str], z: int) -> pd.DataFrame:
    first, beyond = int(z) << SECTION_SHIFT, int(z) + 1 << SECTION_SHIFT
    return load_range(path, columns, keys, first, beyond - 1)


def _by_id(path: Path, columns: Columns, z: int) -> pd.DataFrame:
    rows = _rows_of_plane(path, columns, ["id"], z).sort_values("id", ignore_index=True)
    if len(repeated := rows.id[rows.id.duplicated()]):
        raise column_error(path, "id", f"has {repeated.iloc[0]} twice")
    return rows


def section_nodes(supervoxels: Path, z: int) -> pd.DataFrame:
    """By rising id. Of looks that a lab's rule has left out, nothing is known."""
    nodes = _by_id(supervoxels, SUPERVOXELS, z).reindex(
        columns=[*SUPERVOXELS, *LOOKS], fill_value=0
    )
    nodes = conformed(supervoxels, nodes, LOOKS)
    nodes.insert(2, "z", z)
    return nodes


def nodes_of(supervoxels: Path, ids: np.ndarray | pd.Series) -> pd.DataFrame:
    """Those of these ids that the table has, with `id` as the index."""
    planes = np.unique(plane_of(ids)).tolist() or [0]
    sections = (section_nodes(supervoxels, z) for z in planes)
    return pd.concat(nodes[nodes.id.isin(ids)] for nodes in sections).set_index("id")


def section_edges(edges: Path, z: int) -> pd.DataFrame:
    """Those within the section, and from the ones before it. `a` is the lower id."""
    rows = _rows_of_plane(edges, EDGES, ["a", "b"], z)
    if "crosses_gap" not in rows:
        rows["crosses_gap"] = False
    rows = conformed(edges, rows, {"crosses_gap": Kind.FLAG})[[*EDGES, "crosses_gap"]]
    return rows.assign(a=np.minimum(rows.a, rows.b), b=np.maximum(rows.a, rows.b))


@dataclass(frozen=True)
class Assignment:
    """Each supervoxel's neuron. One that is not listed has the neuron 0, which means none."""

    path: Path

    def rows(self, z: int) -> pd.DataFrame:
        """By rising id."""
        return _assigned(self.path, file_stamp(self.path), int(z))

    def of(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        ids, neurons = np.asarray(ids, np.uint64), np.zeros(len(ids), np.uint64)
        for z, at in pd.Series(ids).groupby(plane_of(ids)).indices.items():
            if len(rows := self.rows(z)):
                known = rows.id.to_numpy()
                ranks = np.minimum(np.searchsorted(known, ids[at]), len(known) - 1)
                neurons[at] = np.where(known[ranks] == ids[at], rows.neuron.to_numpy()[ranks], 0)
        return neurons


@lru_cache(maxsize=4)
def _assigned(path: Path, _stamp: object, z: int) -> pd.DataFrame:
    return _by_id(path, ASSIGNMENT, z)[list(ASSIGNMENT)]


def painted(supervoxels: np.ndarray, rows: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
    """A block of one section, with the `neuron` of each `id` in `rows`. The last row counts."""
    numbers, listed = supervoxels.astype(np.uint32), rows.id.to_numpy().astype(np.uint32)
    lookup = np.zeros(int(numbers.max()) + 1, dtype)
    is_shown = listed < len(lookup)
    lookup[listed[is_shown]] = rows.neuron.to_numpy()[is_shown]
    return np.asarray(lookup.take(numbers))

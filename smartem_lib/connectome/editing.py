"""Applying edits to just the clusters that they point at, however large the graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import Proofreader, changing_neurons, supervoxel_at
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.chunked_graph import ChunkedGraph, section_nodes
from smartem_lib.segment.hierarchy import clusters_path
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import SECTION_SHIFT, Volume

_KEPT_CHUNKS = 12


@dataclass
class Editor:
    graph: ChunkedGraph
    pieces: pd.DataFrame
    """A row for each `cluster` of the agglomeration in each `chunk`, with its `neuron`."""
    traced: pd.DataFrame | None
    """The skeleton nodes that join clusters, each with its supervoxel's `id`."""
    min_nodes: int

    def __post_init__(self) -> None:
        results, chunks = self.graph.results, {chunk.number: chunk for chunk in self.graph.chunks}
        self.supervoxels = Volume(results.volume("supervoxels"))
        self._nodes = lru_cache(_KEPT_CHUNKS)(lambda n: load_table(clusters_path(results, n)))
        self._edges = lru_cache(_KEPT_CHUNKS)(lambda n: chunks[n].edges().query("not is_copy"))

    def pointed_at(self, edits: Sequence[Edit]) -> np.ndarray:
        """The two supervoxels of each merge and split, as (n, 2)."""
        ids = [
            supervoxel_at(e, v, self.supervoxels) for e in changing_neurons(edits) for v in e.voxels
        ]
        return np.array(ids, np.uint64).reshape(-1, 2)

    def clusters_of(self, ids: np.ndarray) -> np.ndarray:
        if not ids.size:
            return np.zeros(ids.shape, int)
        placed = (section_nodes(self.graph.results, z) for z in np.unique(ids >> SECTION_SHIFT))
        chunks = np.concatenate([nodes.chunk[nodes.id.isin(ids.ravel())] for nodes in placed])
        found = self._rows(chunks, "id", ids.ravel()).set_index("id").cluster
        return np.asarray(found.loc[ids.ravel()]).reshape(ids.shape)

    def touched_by(self, edits: Sequence[Edit]) -> np.ndarray:
        """The clusters that these edits and the skeletons point at."""
        traced = (
            np.empty(0, np.uint64) if self.traced is None else self.traced.id.to_numpy(np.uint64)
        )
        return np.unique(self.clusters_of(np.r_[self.pointed_at(edits).ravel(), traced]))

    def edited(self, clusters: np.ndarray, edits: Sequence[Edit], first_free: int) -> pd.DataFrame:
        """The supervoxels of these clusters, with their `neuron` after edits that stay in them."""
        if not len(clusters):
            return pd.DataFrame(
                dict.fromkeys(("id", "z", "cluster", "neuron"), np.empty(0, np.uint64))
            )
        touched = self.pieces[self.pieces.cluster.isin(clusters)]
        nodes = self._rows(touched.chunk.to_numpy(), "cluster", clusters).sort_values(
            "id", ignore_index=True
        )
        edges = pd.concat(
            own[own.a.isin(nodes.id) & own.b.isin(nodes.id)]
            for own in map(self._edges, np.unique(touched.chunk).tolist())
        )
        before = nodes.cluster.map(touched.groupby("cluster").neuron.first()).to_numpy()
        reader = Proofreader(
            Graph.of(nodes, edges), nodes.id.to_numpy(), np.unique(before, return_inverse=True)[1]
        )
        if self.traced is not None:
            reader.join_by_skeleton(self.traced[self.traced.id.isin(nodes.id)], self.min_nodes)
        reader.apply(edits, self.supervoxels)
        return nodes.assign(
            neuron=inherited(before, reader.clusters, nodes.pixels.to_numpy(), first_free)
        )

    def _rows(self, chunks: np.ndarray, column: str, values: np.ndarray) -> pd.DataFrame:
        tables = map(self._nodes, np.unique(chunks).tolist())
        return pd.concat(table[table[column].isin(values)] for table in tables)


def inherited(
    before: np.ndarray, clusters: np.ndarray, pixels: np.ndarray, first_free: int
) -> np.ndarray:
    """Each supervoxel's neuron after the edits, such that no other neuron's number changes.

    A number stays with the largest part of its neuron, and of several, the lowest is kept.
    """
    parts = pd.DataFrame({"before": before, "cluster": clusters, "pixels": pixels})
    parts = parts.groupby(["before", "cluster"], as_index=False).sum()
    heirs = parts.loc[parts.groupby("before").pixels.idxmax()].groupby("cluster").before.min()
    others = np.setdiff1d(clusters, heirs.index)
    numbers = pd.concat([heirs, pd.Series(first_free + np.arange(len(others)), others)])
    return np.asarray(numbers[clusters], np.int64)

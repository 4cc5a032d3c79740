"""Applying edits to just the clusters that they point at, however large the graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import Proofreader, changing_neurons, supervoxel_at
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.columns import JOINS
from smartem_lib.store.graph import NUMBERED_BY_SIZE, Assignment
from smartem_lib.store.tables import read_parts, remark
from smartem_lib.store.volume import Volume

_KEPT_CHUNKS = 12
# That of a thin neck.
_JOIN_WEIGHT = 10
_HIGHEST_USUAL = 2**64 - 2**32


@dataclass
class Editor:
    graph: ChunkedGraph
    clusters: Assignment
    """The neurons before any edit."""
    supervoxels: Volume
    traced: pd.DataFrame | None
    """The skeleton nodes that join clusters, each with its supervoxel's `id`."""
    min_nodes: int
    joins: Path | None = None
    """The joiner's. They hold together what the graph's own edges hardly link."""

    def __post_init__(self) -> None:
        self._chunks = {chunk.number: chunk for chunk in self.graph.chunks}
        self._nodes = lru_cache(_KEPT_CHUNKS)(self._clustered_nodes)
        self._edges = lru_cache(_KEPT_CHUNKS)(
            lambda n: self._chunks[n].edges().query("not is_copy")
        )

    def _clustered_nodes(self, chunk: int) -> pd.DataFrame:
        nodes = self._chunks[chunk].nodes()
        return nodes.assign(cluster=self.clusters.of(nodes.id))

    def _joins_as_edges(self) -> Iterator[pd.DataFrame]:
        for part in read_parts(self.joins, JOINS) if self.joins else ():
            yield part[part.is_choice].assign(step=0, score=part.probability, weight=_JOIN_WEIGHT)

    @cached_property
    def _pieces(self) -> pd.DataFrame:
        """A row for each `cluster` in each `chunk`."""
        return pd.concat(
            nodes[["chunk"]].assign(cluster=self.clusters.of(nodes.id)).drop_duplicates()
            for nodes in map(self.graph.nodes_in, self.graph.planes)
        ).drop_duplicates()

    @property
    def has_own_ids(self) -> bool:
        """Whether the clusters' numbers are a lab's, which are kept as the neurons' ids."""
        return not remark(self.clusters.path, NUMBERED_BY_SIZE)

    @cached_property
    def first_free(self) -> int:
        return number_after(self._pieces.cluster.to_numpy())

    def pointed_at(self, edits: Sequence[Edit]) -> np.ndarray:
        """The two clusters of each merge and split, as (n, 2)."""
        edits = changing_neurons(edits)
        ids = [supervoxel_at(edit, v, self.supervoxels) for edit in edits for v in edit.voxels]
        clusters = self.clusters.of(np.array(ids, np.uint64)).reshape(-1, 2)
        for edit, own in zip(edits, clusters, strict=True):
            if not own.all():
                raise edit.error(f"a point lies in no neuron of {self.clusters.path}. Move it.")
        return clusters

    def traced_links(self) -> np.ndarray:
        """The pairs of clusters that a skeleton runs through, as (n, 2)."""
        if self.traced is None:
            return np.empty((0, 2), np.uint64)
        traced = self.traced.assign(cluster=self.clusters.of(self.traced.id)).query("cluster > 0")
        firsts = traced.groupby("skeleton").cluster.transform("first")
        return np.asarray(np.unique(np.column_stack([traced.cluster, firsts]), axis=0))

    def edited(self, clusters: np.ndarray, edits: Sequence[Edit]) -> pd.DataFrame:
        """The supervoxels of these clusters, with their `object` after edits that stay in them."""
        if not len(clusters):
            nothing = pd.DataFrame(columns=["id", "cluster", "object"], dtype=np.uint64)
            return nothing.assign(z=0, pixels=0)
        chunks = self._pieces.chunk[self._pieces.cluster.isin(clusters)].unique().tolist()
        nodes = pd.concat(own[own.cluster.isin(clusters)] for own in map(self._nodes, chunks))
        nodes = nodes.sort_values("id", ignore_index=True)
        linking = chain(map(self._edges, chunks), self._joins_as_edges())
        edges = pd.concat(own[own.a.isin(nodes.id) & own.b.isin(nodes.id)] for own in linking)
        ids, before, pixels = (
            nodes[name].to_numpy(copy=True) for name in ("id", "cluster", "pixels")
        )
        graph = Graph.of(nodes, edges)
        reader = Proofreader(graph, ids, before, pixels, self.first_free, not self.has_own_ids)
        if self.traced is not None:
            reader.join_by_skeleton(self.traced[self.traced.id.isin(nodes.id)], self.min_nodes)
        reader.apply(edits, self.supervoxels)
        return nodes[["id", "z", "pixels", "cluster"]].assign(object=reader.clusters)


def number_after(neurons: np.ndarray) -> int:
    """Some programs give the very highest numbers to what is unknown, and those leave no room."""
    return int(neurons[neurons < _HIGHEST_USUAL].max(initial=0)) + 1

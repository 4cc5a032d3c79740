"""Applying what people know to the agglomerated graph."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from smartem_lib.core.geometry import Box
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.graph import connect
from smartem_lib.store.volume import Volume

_MIN_NODE_SHARE = 0.75
_CAPACITY_PER_WEIGHT = 10
# More than any edge of the graph, so that a later split cuts a person's link last.
_HUMAN_CAPACITY = 1_000_000


def owners(traced: pd.DataFrame, min_nodes: int) -> pd.DataFrame:
    """For each `neuron` and `skeleton` in `traced`: its `nodes`, and if it `belongs`."""
    votes = traced.groupby(["neuron", "skeleton"], as_index=False).agg(
        name=("name", "first"), nodes=("name", "size")
    )
    share = votes.nodes / votes.groupby("neuron").nodes.transform("sum")
    return votes.assign(belongs=(votes.nodes >= min_nodes) & (share >= _MIN_NODE_SHARE))


def supervoxel_at(edit: Edit, voxel: tuple[int, ...], supervoxels: Volume) -> int:
    z, y, x = voxel
    if not (found := supervoxels.read(z, Box.of((1, 1), y, x))[0, 0]):
        raise edit.error(
            f"x={x}, y={y}, z={z} lies outside the segmented tissue. Give voxels, as "
            "`smartem view` shows them."
        )
    return int(found)


def supervoxels_of(edits: Sequence[Edit], supervoxels: Volume) -> np.ndarray:
    """At the two ends of each, as (n, 2). 0 where a point lies outside the segmented tissue."""
    ends = (voxel for edit in edits for voxel in edit.ends)
    ids = [supervoxels.read(z, Box.of((1, 1), y, x))[0, 0] for z, y, x in ends]
    return np.array(ids, np.uint64).reshape(-1, 2)


def decided_pairs(edits: Sequence[Edit]) -> list[Edit]:
    """Those by which a person has said whether two points are one neuron."""
    return [
        e for e in edits if e.action in ("merge", "split") or (e.action == "keep" and not e.answer)
    ]


def changing_neurons(edits: Sequence[Edit]) -> list[Edit]:
    return [edit for edit in edits if edit.action in ("merge", "split")]


@dataclass
class Proofreader:
    """A merge keeps the lower number. A split leaves the number with the larger part.

    The other part's number follows from the edit's row alone, so no other edit can change it.
    So does that of a merged object with `numbers_merges`, for which the ledger gives the ids.
    """

    graph: Graph
    ids: np.ndarray
    clusters: np.ndarray
    """Each supervoxel's neuron."""
    pixels: np.ndarray
    first_free: int
    numbers_merges: bool = False
    _links: list[tuple[int, int]] = field(default_factory=list)

    def join_by_skeleton(self, traced: pd.DataFrame, min_nodes: int) -> None:
        """`traced` has a row for each skeleton node that lies in a supervoxel."""
        index = np.searchsorted(self.ids, traced.id.to_numpy())
        traced = traced.assign(index=index, neuron=self.clusters[index])
        pieces = owners(traced, min_nodes).query("belongs")[["neuron", "skeleton"]]
        pieces = pieces.merge(traced).drop_duplicates(["neuron", "skeleton"])
        first = pieces.groupby("skeleton")["index"].transform("first")
        self._merge(list(zip(first, pieces["index"], strict=True)))

    def apply(self, edits: Sequence[Edit], supervoxels: Volume) -> None:
        """In order. An edit that asks for what is so already changes nothing."""
        for edit in changing_neurons(edits):
            ids = [supervoxel_at(edit, voxel, supervoxels) for voxel in edit.voxels]
            first, second = np.searchsorted(self.ids, np.array(ids, self.ids.dtype)).tolist()
            if edit.action == "merge":
                were_apart = self.clusters[first] != self.clusters[second]
                self._merge([(first, second)])
                if were_apart and self.numbers_merges:
                    self.clusters[self.clusters == self.clusters[first]] = (
                        self.first_free + edit.row
                    )
            elif first == second:
                raise edit.error(
                    "both points lie in one supervoxel, which cannot be split. Choose points in "
                    "other sections, or lower watershed.merge_threshold."
                )
            elif self.clusters[first] == self.clusters[second]:
                self._split(first, second, self.first_free + edit.row)

    def _merge(self, links: list[tuple[int, int]]) -> None:
        self._links += links
        numbers, places = np.unique(self.clusters, return_inverse=True)
        groups = connect(len(numbers), places[np.array(links, int).reshape(-1, 2)])
        self.clusters = pd.Series(numbers).groupby(groups).transform("min").to_numpy()[places]

    def _split(self, source: int, sink: int, number: int) -> None:
        """Along the weakest cut between the two."""
        inside = self.clusters == self.clusters[source]
        members = np.flatnonzero(inside)
        pairs = np.r_[self.graph.pairs, np.array(self._links, int).reshape(-1, 2)]
        strength = self.graph.score * self.graph.weight * _CAPACITY_PER_WEIGHT
        capacity = np.r_[np.ceil(strength), [_HUMAN_CAPACITY] * len(self._links)].astype(np.int32)
        kept = inside[pairs].all(axis=1)
        ends = np.searchsorted(members, pairs[kept]).T
        network = scipy.sparse.csr_array((capacity[kept], tuple(ends)), (len(members),) * 2)
        network = network + network.T
        start, end = np.searchsorted(members, [sink, source])
        residual = network - scipy.sparse.csgraph.maximum_flow(network, start, end).flow
        reached = scipy.sparse.csgraph.breadth_first_order(
            residual > 0, start, return_predecessors=False
        )
        parts = members[reached], np.delete(members, reached)
        self.clusters[min(parts, key=lambda part: self.pixels[part].sum())] = number

"""Joining supervoxels into neurons, on a graph whose edges score from 0 to 1."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from smartem_lib.segment.graph import cluster, connect

SURE_SCORE = 0.7
"""Down to this mean score, supervoxels are joined without asking the joiner."""
_MIN_AXIS_SCORE = 0.08
_SIZE_MISMATCH_POWER = 0.25
_OPEN_BORDER_SCORE = 0.95
_MAX_ADJACENT_SHARE = 0.15
_RETRY_STEP = 0.03
_RETRIES = 4
_ORPHAN_SECTIONS = 2
_ORPHAN_SCORE_SHARE = 0.6


def score_by_axes(
    nodes: pd.DataFrame, contacts: pd.DataFrame, overlaps: pd.DataFrame
) -> pd.DataFrame:
    """Across sections, pixels count by their depth inside the cell. Two profiles score high when
    their medial axes meet and their sizes agree, and low when only their rims do.
    """
    axes = np.maximum(nodes.axis.to_numpy(), 1)[node_indices(nodes, overlaps)]
    smaller, larger = axes.min(axis=1), axes.max(axis=1)
    across = overlaps.axis / smaller * (smaller / larger) ** _SIZE_MISMATCH_POWER
    within = (_OPEN_BORDER_SCORE - contacts.border / contacts.pixels / 255).clip(lower=0)
    edges = _edges(contacts, within, overlaps, across)
    # Rims overlap everywhere, and so tell nothing.
    return edges.assign(weight=edges.weight * ((edges.step == 0) | (edges.score > _MIN_AXIS_SCORE)))


def score_by_affinities(contacts: pd.DataFrame, overlaps: pd.DataFrame) -> pd.DataFrame:
    within, across = (table.affinity / table.pixels / 255 for table in (contacts, overlaps))
    return _edges(contacts, within, overlaps, across)


def _edges(
    contacts: pd.DataFrame, within: pd.Series, overlaps: pd.DataFrame, across: pd.Series
) -> pd.DataFrame:
    """`step` is 0 within a section. The root makes an area comparable with a contact's length."""
    columns = ["a", "b", "step", "pixels", "score", "weight", "crosses_gap"]
    parts = [
        contacts.assign(step=0, score=within, weight=contacts.pixels, crosses_gap=False),
        overlaps.assign(
            score=across,
            weight=np.sqrt(overlaps.pixels) / overlaps.step,
            crosses_gap=overlaps.get("gap", 0) > overlaps.pixels / 2,
        ),
    ]
    return pd.concat([part[columns] for part in parts], ignore_index=True)


def node_indices(nodes: pd.DataFrame, edges: pd.DataFrame) -> np.ndarray:
    return np.searchsorted(nodes.id.to_numpy(), edges[["a", "b"]].to_numpy())


@dataclass(frozen=True)
class Graph:
    z: np.ndarray
    """Of each node."""
    pairs: np.ndarray
    step: np.ndarray
    score: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, nodes: pd.DataFrame, edges: pd.DataFrame) -> Self:
        columns = (edges[name].to_numpy() for name in ("step", "score", "weight"))
        return cls(nodes.z.to_numpy(), node_indices(nodes, edges), *columns)

    def where(self, kept: np.ndarray) -> "Graph":
        return Graph(self.z, self.pairs[kept], self.step[kept], self.score[kept], self.weight[kept])

    def cluster(self, threshold: float) -> np.ndarray:
        return cluster(len(self.z), self.pairs, self.score - threshold, self.weight)


def join_by_axes(graph: Graph, threshold: float) -> np.ndarray:
    """A cluster for each node, by the steps of the SmartEM paper."""
    graph = _without_needless_skips(graph.where(graph.weight > 0), threshold)
    linked = connect(len(graph.z), graph.pairs[graph.score > threshold])
    return _attach_orphans(graph, _part_suspects(graph, linked, threshold), threshold)


def _without_needless_skips(graph: Graph, threshold: float) -> Graph:
    """A link that passes over a section counts only between two loose ends."""
    linked = graph.pairs[(graph.step == 1) & (graph.score > threshold)]
    continues = np.isin(graph.pairs[:, 0], linked[:, 0]) | np.isin(graph.pairs[:, 1], linked[:, 1])
    return graph.where((graph.step <= 1) | ~continues)


def _part_suspects(graph: Graph, clusters: np.ndarray, threshold: float) -> np.ndarray:
    """An object whose profiles often lie side by side, across a membrane, is likely two.

    Those are clustered again from their 2D segments, where membranes repel, ever more strictly.
    """
    parted = (graph.step == 0) & (graph.score <= threshold)
    for retry in range(_RETRIES):
        first, second = clusters[graph.pairs].T
        sizes = np.bincount(clusters)
        adjacent = np.bincount(first[parted & (first == second)], minlength=len(sizes))
        suspect = adjacent > _MAX_ADJACENT_SHARE * sizes * (retry > 0)
        again = graph.where((first == second) & suspect[first]).cluster(
            threshold + retry * _RETRY_STEP
        )
        clusters = np.where(suspect[clusters], again + len(sizes), clusters)
    return np.unique(clusters, return_inverse=True)[1]


def _attach_orphans(graph: Graph, clusters: np.ndarray, threshold: float) -> np.ndarray:
    """An object that ends after a section or two joins its best link below the threshold."""
    z = pd.Series(graph.z).groupby(clusters)
    is_orphan = (z.nunique() <= _ORPHAN_SECTIONS).to_numpy()
    ends = clusters[graph.pairs]
    usable = (ends[:, 0] != ends[:, 1]) & (graph.score > _ORPHAN_SCORE_SHARE * threshold)
    links = pd.DataFrame(np.r_[ends[usable], ends[usable, ::-1]], columns=["orphan", "host"])
    links["merit"] = np.tile((graph.score * graph.weight)[usable], 2)
    links = links[is_orphan[links.orphan]].groupby(["orphan", "host"], as_index=False).sum()
    # With one link for each orphan, no chain of them can join two whole neurons.
    best = links.sort_values("merit", kind="stable").drop_duplicates("orphan", keep="last")
    return np.asarray(connect(len(is_orphan), best[["orphan", "host"]].to_numpy())[clusters])

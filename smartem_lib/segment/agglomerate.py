"""Joining supervoxels into neurons."""

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Agglomerate
from smartem_lib.segment.graph import cluster

_MIN_SCORE = 0.08
_SIZE_MISMATCH_POWER = 0.25
_OPEN_BORDER_SCORE = 0.95


def score_edges(
    nodes: pd.DataFrame, contacts: pd.DataFrame, overlaps: pd.DataFrame
) -> pd.DataFrame:
    """Give each edge a score from 0 to 1, and a weight. `step` is 0 within a section.

    Across sections, pixels count by their depth inside the cell, so two profiles score high when
    their medial axes meet, and low when only their rims do.
    """
    axes = np.maximum(nodes.axis.to_numpy(), 1)[_node_indices(nodes, overlaps)]
    smaller, larger = axes.min(axis=1), axes.max(axis=1)
    score = overlaps.axis / smaller * (smaller / larger) ** _SIZE_MISMATCH_POWER
    # The root makes an area comparable with the length of a contact.
    across = overlaps[["a", "b", "step"]].assign(score=score, weight=np.sqrt(overlaps.pixels))
    openness = (_OPEN_BORDER_SCORE - contacts.border / contacts.pixels / 255).clip(lower=0)
    within = contacts[["a", "b"]].assign(step=0, score=openness, weight=contacts.pixels)
    return pd.concat([within, across[across.score > _MIN_SCORE]], ignore_index=True)


def agglomerate(nodes: pd.DataFrame, edges: pd.DataFrame, settings: Agglomerate) -> np.ndarray:
    """A cluster for each node. Membranes within sections repel, and so outvote a stray overlap."""
    linked = edges[(edges.step == 1) & (edges.score > settings.threshold)]
    # A link that skips a section counts only between two loose ends.
    edges = edges[(edges.step <= 1) | ~(edges.a.isin(linked.a) | edges.b.isin(linked.b))]
    attraction = edges.score.to_numpy() - settings.threshold
    return cluster(len(nodes), _node_indices(nodes, edges), attraction, edges.weight.to_numpy())


def _node_indices(nodes: pd.DataFrame, edges: pd.DataFrame) -> np.ndarray:
    return np.searchsorted(nodes.id.to_numpy(), edges[["a", "b"]].to_numpy())

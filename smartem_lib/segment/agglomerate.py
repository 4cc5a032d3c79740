"""Joining supervoxels into neurons."""

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Agglomerate
from smartem_lib.segment.graph import cluster


def score_edges(
    nodes: pd.DataFrame, contacts: pd.DataFrame, overlaps: pd.DataFrame
) -> pd.DataFrame:
    a, b = (nodes.iloc[np.searchsorted(nodes.id, overlaps[end])].reset_index() for end in "ab")
    score = overlaps.axis / np.minimum(a.axis, b.axis).clip(lower=1)
    across = overlaps[["a", "b", "step", "pixels"]].assign(score=score)
    within = contacts[["a", "b", "pixels"]].assign(
        step=0, score=1 - contacts.border / contacts.pixels / 255
    )
    return pd.concat([within, across], ignore_index=True)


def agglomerate(nodes: pd.DataFrame, edges: pd.DataFrame, settings: Agglomerate) -> np.ndarray:
    edges = edges[edges.step <= 1]
    pairs = np.searchsorted(nodes.id.to_numpy(), edges[["a", "b"]].to_numpy())
    return cluster(
        len(nodes),
        pairs,
        edges.score.to_numpy() - settings.threshold,
        edges.pixels.to_numpy() * np.where(edges.step == 0, 10, 1),
    )

"""The neurons that the joiner's probabilities give at a threshold."""

from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.graph import connect
from smartem_lib.segment.neurons import numbered_by_size
from smartem_lib.store.columns import JOINS
from smartem_lib.store.graph import Assignment, write_clusters
from smartem_lib.store.tables import read_parts


def _made_joins(joins: pd.DataFrame, threshold: float) -> np.ndarray:
    """The (n, 2) supervoxels at the joins that this threshold makes."""
    return np.asarray(joins[joins.is_choice & (joins.probability > threshold)][["a", "b"]])


def clusters_at(
    ids: np.ndarray, objects: np.ndarray, joins: pd.DataFrame, threshold: float
) -> np.ndarray:
    """For supervoxels in memory, by rising id, each with its object. Clusters count from 0."""
    numbers, objects = np.unique(objects, return_inverse=True)
    ends = objects[np.searchsorted(ids, _made_joins(joins, threshold))]
    return np.asarray(connect(len(numbers), ends)[objects])


def apply_joins(
    graph: ChunkedGraph, objects: Assignment, joins: Path, threshold: float, out: Path
) -> None:
    """Write each supervoxel's `id` with its `neuron`, of which 1 is the largest."""
    pixels = _object_pixels(graph, objects)
    made = [
        np.empty((0, 2), np.uint64),
        *(_made_joins(p, threshold) for p in read_parts(joins, JOINS)),
    ]
    ends = objects.of(np.concatenate(made).ravel()).reshape(-1, 2)
    clusters = connect(len(pixels), np.searchsorted(pixels.index, ends))
    neurons = pd.Series(numbered_by_size(clusters, pixels.to_numpy()), pixels.index)
    parts = map(objects.rows, graph.planes)
    write_clusters(out, (rows.assign(neuron=neurons[rows.neuron].to_numpy()) for rows in parts))


def _object_pixels(graph: ChunkedGraph, objects: Assignment) -> pd.Series:
    sizes = (
        graph.nodes_in(z).merge(objects.rows(z)).groupby("neuron").pixels.sum()
        for z in graph.planes
    )
    return pd.concat(sizes).groupby(level=0).sum()

"""Region graphs: which segments touch, and clustering them."""

from typing import NamedTuple

import bioimage_cpp as bic
import numpy as np
import scipy


class Contacts(NamedTuple):
    pairs: np.ndarray
    """(n, 2) labels, the smaller first."""
    mean_border: np.ndarray
    length_px: np.ndarray


def find_contacts(labels: np.ndarray, border: np.ndarray) -> Contacts:
    """`labels` must be small numbers: the graph has a node for each up to the largest."""
    graph = bic.graph.region_adjacency_graph(labels, number_of_threads=1)
    features = bic.graph.features.edge_map_features(graph, labels, border, number_of_threads=1)
    return Contacts(graph.uv_ids().astype(np.int64), features[:, 0], features[:, 1])


class ContactPixels(NamedTuple):
    """Where labels touch. A pixel appears once for each neighbour, right or below, that differs."""

    pairs: np.ndarray
    """(n, 2) labels, the smaller first."""
    pair_index: np.ndarray
    flat_index: np.ndarray
    shape: tuple[int, ...]

    def lengths(self) -> np.ndarray:
        return np.bincount(self.pair_index, minlength=len(self.pairs))

    def means(self, values: np.ndarray) -> np.ndarray:
        return (
            np.bincount(self.pair_index, values.take(self.flat_index), len(self.pairs))
            / self.lengths()
        )

    def spread(self, amounts: np.ndarray) -> np.ndarray:
        """An image in which each pair's amount lies evenly along its contact."""
        image = np.zeros(self.shape, np.float32)
        np.add.at(
            image.reshape(-1),
            self.flat_index,
            (amounts / self.lengths()).astype(np.float32)[self.pair_index],
        )
        return image


def find_contact_pixels(labels: np.ndarray) -> ContactPixels:
    flat, width = labels.reshape(-1), labels.shape[1]
    across = np.flatnonzero(flat[:-1] != flat[1:])
    across = across[across % width != width - 1]
    down = np.flatnonzero(flat[:-width] != flat[width:])
    here = np.concatenate([across, down])
    a, b = flat[here].astype(np.int64), flat[np.concatenate([across + 1, down + width])]
    keys, index = np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_inverse=True)
    return ContactPixels(
        np.column_stack([keys >> 32, keys & 0xFFFFFFFF]), index, here, labels.shape
    )


def vi_at_stake(a_px: np.ndarray, b_px: np.ndarray) -> np.ndarray:
    """The VI, in nats times pixels, of wrongly joining or parting two regions of these sizes."""
    whole, first, second = (scipy.special.xlogy(px, px) for px in (a_px + b_px, a_px, b_px))
    return np.asarray(whole - first - second)


def cluster(nodes: int, pairs: np.ndarray, attraction: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join clusters while the size-weighted mean attraction between them is positive.

    This is GASP with average linkage (Bailoni et al., CVPR 2022). `pairs` must not repeat.
    Returns each node's cluster, numbered from 0.
    """
    if len(pairs) == 0:
        return np.arange(nodes)
    graph = bic.graph.UndirectedGraph.from_edges(nodes, pairs.astype(np.uint64))
    policy = bic.graph.agglomeration.GaspClusterPolicy(linkage="mean")
    clusters = policy.optimize(graph, attraction.astype(float), edge_sizes=sizes.astype(float))
    return np.unique(clusters, return_inverse=True)[1]


def connect(nodes: int, pairs: np.ndarray) -> np.ndarray:
    """Each node's connected component, numbered from 0."""
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (nodes, nodes))
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def commonest(pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each label in `pieces`, the commonest of its `values` that are not 0, or else 0."""
    known = values != 0
    found, compact = np.unique(values[known], return_inverse=True)
    keys, counts = np.unique(pieces[known].astype(np.int64) << 32 | compact, return_counts=True)
    rising = keys[np.argsort(counts, kind="stable")]
    table = np.zeros(int(pieces.max()) + 1, values.dtype)
    table[rising >> 32] = found[rising & 0xFFFFFFFF]
    return table

"""The joins of a mean-linkage agglomeration that one part of a graph can make on its own.

When two clusters join, their mean score to a third lies between the two former ones. So two
clusters that are each other's best will join whatever happens elsewhere, and all such pairs can
join at once (Bruynooghe 1977; Lu, Zlateski and Seung, arXiv:2106.10795).
"""

from typing import NamedTuple

import numpy as np
import scipy

from smartem_lib.segment.graph import connect

_ROUNDS_BETWEEN_PRUNING = 4


class NumberedEdges(NamedTuple):
    """Edges between numbered nodes."""

    first: np.ndarray
    second: np.ndarray
    pull: np.ndarray
    """The weight times the score above the threshold. Nodes join while that is positive."""
    weight: np.ndarray

    def where(self, kept: np.ndarray) -> "NumberedEdges":
        return NumberedEdges(*(column[kept] for column in self))

    def between(self, cluster_of: np.ndarray) -> "NumberedEdges":
        """One edge for each pair of clusters, with the lower number first."""
        first, second = cluster_of[self.first], cluster_of[self.second]
        apart = first != second
        ends = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
        both = (self.pull + 1j * self.weight)[apart]
        summed = scipy.sparse.coo_array((both, ends), (len(cluster_of),) * 2).tocsr().tocoo()
        return NumberedEdges(summed.row, summed.col, summed.data.real, summed.data.imag)


def join_mutual_best(links: NumberedEdges, is_foreign: np.ndarray) -> np.ndarray:
    """For each node, the lowest node of its cluster.

    `links` has every edge of the nodes that are not foreign. Foreign nodes join nothing.
    """
    cluster_of = np.arange(len(is_foreign))
    links, nodes = links.between(cluster_of), cluster_of.copy()
    while len(links.first):
        joined = np.arange(len(nodes))
        for _ in range(_ROUNDS_BETWEEN_PRUNING):
            lower, higher = _mutual_best(links, is_foreign[nodes])
            step = np.arange(len(nodes))
            step[higher] = lower
            links, joined = links.between(step), step[joined]
        cluster_of[nodes] = nodes[joined]
        links = _still_moving(links, is_foreign[nodes], lower)
        # Numbering the rest afresh keeps the many late rounds cheap.
        left, ends = np.unique(np.r_[links.first, links.second], return_inverse=True)
        first, second = np.split(ends, 2)
        links, nodes = NumberedEdges(first, second, links.pull, links.weight), nodes[left]
    while (cluster_of != (deeper := cluster_of[cluster_of])).any():
        cluster_of = deeper
    return cluster_of


def _mutual_best(links: NumberedEdges, is_foreign: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second, pull, weight = links.where(links.pull > 0)
    # Ties are broken at random, or a chain of equal scores would join one pair in each round.
    scattered = (first.astype(np.uint32) * np.uint32(2654435761)) ^ second.astype(
        np.uint32
    ) * np.uint32(40503)
    merit = pull / weight + scattered * 2.0**-72
    best = np.zeros(len(is_foreign))
    for end in (first, second):
        np.maximum.at(best, end, merit)
    chosen = np.flatnonzero(
        (merit == best[first]) & (merit == best[second]) & ~is_foreign[first] & ~is_foreign[second]
    )
    taken = np.full(len(is_foreign), -1)
    for end in (first, second):
        np.maximum.at(taken, end[chosen], chosen)
    chosen = chosen[(taken[first[chosen]] == chosen) & (taken[second[chosen]] == chosen)]
    return first[chosen], second[chosen]


def _still_moving(
    links: NumberedEdges, is_foreign: np.ndarray, just_joined: np.ndarray
) -> NumberedEdges:
    """Only nodes that attracting edges connect can ever join. A group that has stalled stays so."""
    first, second = links.first, links.second
    leaves = is_foreign[first] | is_foreign[second]
    attracting = (links.pull > 0) & ~leaves
    group = connect(len(is_foreign), np.column_stack([first[attracting], second[attracting]]))
    is_moving = np.zeros(len(is_foreign), bool)
    is_moving[group[just_joined]] = True
    one_moves = is_moving[group[first]] | is_moving[group[second]]
    return links.where(one_moves & (leaves | (group[first] == group[second])))

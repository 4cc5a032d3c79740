"""Attaching what the agglomeration has left over in a single section."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.config.series import MOST_SPOILED
from smartem_lib.core.workers import Workers
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.neurons import numbered_by_size
from smartem_lib.segment.region_graph import LINK_DEPTH
from smartem_lib.store.graph import Assignment, section_edges, write_clusters

# Of the agglomeration's threshold, and of the second best neighbour's support.
_LEAST_SCORE = 0.6
_LEAST_LEAD = 3


def attach_fragments(
    graph: ChunkedGraph, edges: Path, clusters: Path, threshold: float, workers: Workers
) -> None:
    """Rewrite `clusters`. A fragment takes one neuron, so none can join two neurons."""
    assignment, planes = Assignment(clusters), list(graph.planes)

    def pixels_in(z: int) -> pd.Series:
        nodes = graph.nodes_in(z)
        return nodes.pixels.groupby(assignment.of(nodes.id)).sum()

    sizes = pd.concat(map(pixels_in, planes)).groupby(level=0).agg(["sum", "size"])
    fragments = sizes.index[sizes["size"] == 1].to_numpy()
    reach = LINK_DEPTH + MOST_SPOILED
    linked = [planes[at : at + reach + 1] for at in range(len(planes))]
    find = partial(_hosts, edges, assignment, fragments, _LEAST_SCORE * threshold)
    hosts = pd.concat(workers.stream(find, linked, "fragments"))
    joined = pd.Series(sizes.index, sizes.index)
    joined[hosts.index] = hosts
    numbers = pd.Series(numbered_by_size(joined.to_numpy(), sizes["sum"].to_numpy()), sizes.index)
    parts = (assignment.rows(z) for z in planes)
    write_clusters(
        clusters, (rows.assign(neuron=numbers[rows.neuron].to_numpy()) for rows in parts)
    )


def _hosts(
    edges: Path,
    assignment: Assignment,
    fragments: np.ndarray,
    least_score: float,
    planes: Sequence[int],
) -> pd.Series:
    """For those of the first plane's fragments that have a clear one."""
    rows = assignment.rows(planes[0])
    own = rows.id[rows.neuron.isin(fragments)]
    ends = []
    for near in map(partial(section_edges, edges), planes):
        for end, other in ("ab", "ba"):
            touching = near[near[end].isin(own)]
            pairs = {
                "fragment": assignment.of(touching[end]),
                "host": assignment.of(touching[other]),
            }
            ends.append(
                touching[["weight"]].assign(**pairs, support=touching.score * touching.weight)
            )
    links = pd.concat(ends).groupby(["fragment", "host"], as_index=False).sum()
    links = links[~links.host.isin(fragments)].sort_values(
        "support", ascending=False, kind="stable"
    )
    is_best = ~links.fragment.duplicated()
    best = links[is_best].set_index("fragment")
    second = links[~is_best].groupby("fragment").support.max().reindex(best.index, fill_value=0)
    is_clear = (best.support > least_score * best.weight) & (best.support > _LEAST_LEAD * second)
    return best.host[is_clear]

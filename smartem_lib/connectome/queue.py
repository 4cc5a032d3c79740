"""The likeliest errors of the neurons, in the order of what mending them would change."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import xlogy

from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.graph import connect
from smartem_lib.store.graph import Assignment, plane_of, section_edges, section_nodes

_LENGTH = 2000
# These bound its memory. In a small stack they take in every neuron.
_MOST_NEURONS = 20_000
_MOST_SUPERVOXELS = 400_000
_SURE_SCORE = 0.7
_LEAST_GAP_CHANCE = 0.05
_SUMS = {"weight": "sum", "support": "sum", "across": "sum", "a": "first", "b": "first"}


def rank_errors(
    supervoxels: Path,
    edges_path: Path,
    assignment: Assignment,
    neurons: pd.DataFrame,
    synapses: pd.DataFrame | None,
    planes: Sequence[int],
    workers: Workers,
) -> pd.DataFrame:
    """Each row proposes to merge or split at the supervoxels `a` and `b`.

    `effect` is the information, in bits, between the two parts that it would join or part. A part
    weighs by its share of the voxels and of the synapses, in halves.
    """
    neurons = neurons.set_index("neuron")
    mass = neurons.voxels / neurons.voxels.sum()
    if synapses is not None and len(synapses):
        ends = pd.concat([synapses.pre, synapses.post]).value_counts(normalize=True)
        mass = (mass + ends.reindex(mass.index, fill_value=0)) / 2
    heaviest = neurons.loc[mass.nlargest(_MOST_NEURONS).index]
    searched = heaviest.index[heaviest.supervoxels.cumsum() <= _MOST_SUPERVOXELS]
    survey = partial(
        _survey, supervoxels, edges_path, assignment, heaviest.index.to_numpy(), searched.to_numpy()
    )
    contacts, nodes, edges = pd.DataFrame(), [], []
    for between, own_nodes, within in workers.stream(survey, planes, "likely errors"):
        contacts = _pooled(pd.concat([contacts, between]), ["first", "second"])
        nodes.append(own_nodes)
        edges.append(within)
    merges = contacts.assign(
        action="merge",
        chance=_chance_of_one(contacts),
        effect=_information(mass[contacts["first"]].to_numpy(), mass[contacts.second].to_numpy()),
    )
    members = pd.concat(nodes, ignore_index=True)
    members["mass"] = members.pixels * (mass / neurons.voxels)[members.neuron].to_numpy()
    proposals = pd.concat([merges, *_splits(members, pd.concat(edges))], ignore_index=True)
    proposals["crosses_gap"] = (proposals.action == "split") & (
        proposals.across > proposals.support / 2
    )
    proposals.loc[proposals.crosses_gap, "chance"] = proposals.chance.clip(lower=_LEAST_GAP_CHANCE)
    by_worth = proposals.loc[
        (proposals.chance * proposals.effect).sort_values(ascending=False, kind="stable").index
    ]
    # Joins across spoiled tissue come first, but leave half of the queue to the rest.
    is_first = by_worth.crosses_gap & (by_worth.crosses_gap.cumsum() <= _LENGTH // 2)
    ranked = pd.concat([by_worth[is_first], by_worth[~is_first]]).head(_LENGTH)
    queue = ranked[["action", "a", "b", "chance", "effect", "crosses_gap"]].reset_index(drop=True)
    return _with_places(supervoxels, queue)


def _survey(
    supervoxels: Path,
    edges_path: Path,
    assignment: Assignment,
    wanted: np.ndarray,
    searched: np.ndarray,
    z: int,
) -> tuple[pd.DataFrame, ...]:
    """One section's contacts between wanted neurons, and its part of the searched ones."""
    nodes, edges = section_nodes(supervoxels, z), section_edges(edges_path, z)
    nodes["neuron"] = assignment.of(nodes.id)
    ends = np.sort([assignment.of(edges[end]) for end in "ab"], axis=0)
    edges = edges.assign(first=ends[0], second=ends[1], support=edges.score * edges.weight)
    edges["across"] = edges.support * edges.crosses_gap
    is_between = (ends[0] != ends[1]) & np.isin(ends, wanted).all(axis=0) & (edges.weight > 0)
    is_within = (ends[0] == ends[1]) & np.isin(ends[0], searched) & (edges.weight > 0)
    between = _pooled(edges[is_between], ["first", "second"])
    return (
        between,
        nodes[nodes.neuron.isin(searched)],
        edges[is_within].drop(columns=["first", "second"]),
    )


def _pooled(edges: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The edge with the most support stands for the whole contact."""
    edges = edges if "best" in edges else edges.assign(best=edges.support)
    groups = edges.sort_values("best", ascending=False).groupby(keys, as_index=False)
    return groups.agg(_SUMS | {"best": "first"})


def _chance_of_one(contacts: pd.DataFrame) -> pd.Series:
    """Like the chance for a split, this roughly follows the labels of the cortex's `tune` block."""
    mean = contacts.support / contacts.weight
    return ((mean / 0.35) ** 4 / (1 + contacts.weight / 300)).clip(0.001, 0.7)


def _information(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    whole = first + second
    return np.asarray(
        (xlogy(whole, whole) - xlogy(first, first) - xlogy(second, second)) / np.log(2)
    )


def _splits(nodes: pd.DataFrame, edges: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A neuron is cut into sure fragments, and each link of the tree over them is a suspect."""
    if not len(edges):
        return
    graph = Graph.of(nodes, edges)
    fragment = graph.where(~edges.crosses_gap.to_numpy()).cluster(_SURE_SCORE)
    ends, count = np.sort(fragment[graph.pairs], axis=1).astype(np.int64), int(fragment.max()) + 1
    links = _pooled(
        edges.assign(first=ends[:, 0], second=ends[:, 1])[ends[:, 0] != ends[:, 1]],
        ["first", "second"],
    )
    costs = sparse.coo_array(
        (1 / (1 + links.support), (links["first"], links.second)), (count + 1,) * 2
    )
    tree = minimum_spanning_tree(costs).tocoo()
    pairs = np.column_stack([tree.row, tree.col])
    neuron = connect(count, pairs)
    # One further node holds a root of each neuron, so that a single walk orders them all.
    roots = np.unique(neuron, return_index=True)[1]
    pairs = np.r_[pairs, np.column_stack([np.full(len(roots), count), roots])]
    walked = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count + 1,) * 2)
    order, parent = breadth_first_order(walked.tocsr(), count, directed=False)
    below = np.bincount(fragment, nodes.mass, count + 1)
    for child in order[:0:-1].tolist():
        below[parent[child]] += below[child]
    children = np.flatnonzero(parent[:count] != count)
    sides = np.sort([children, parent[children]], axis=0)
    effect = _information(
        below[children], np.maximum(below[roots][neuron[children]] - below[children], 0)
    )
    found = pd.DataFrame({"first": sides[0], "second": sides[1], "effect": effect}).merge(links)
    doubt = (0.75 - found.support / found.weight).clip(lower=0)
    yield found.assign(action="split", chance=(4.5 * doubt**2).clip(upper=0.6))


def _with_places(supervoxels: Path, queue: pd.DataFrame) -> pd.DataFrame:
    """With the centre of each supervoxel, in the columns of the edits table."""
    planes = np.unique(plane_of(queue[["a", "b"]].to_numpy(np.uint64))).tolist()
    if not len(planes):
        return queue.assign(**{f"{axis}{number}": 0 for number in "12" for axis in "xyz"})
    wanted = np.r_[queue.a, queue.b]
    nodes = pd.concat(
        own[own.id.isin(wanted)] for own in map(partial(section_nodes, supervoxels), planes)
    ).set_index("id")
    places = {
        f"{axis}{number}": nodes[axis][queue[end]].round().to_numpy(int)
        for number, end in enumerate("ab", 1)
        for axis in "xyz"
    }
    return queue.assign(**places)

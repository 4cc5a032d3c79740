"""The likeliest errors of the neurons, in the order of what mending them would change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import xlogy

from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import SURE_SCORE, Graph
from smartem_lib.segment.graph import connect
from smartem_lib.store.columns import JOINS
from smartem_lib.store.graph import Assignment, nodes_of, section_edges, section_nodes
from smartem_lib.store.tables import read_parts

_LENGTH = 2000
# These bound its memory. In a small stack they take in every neuron.
_MOST_NEURONS = 20_000
_MOST_SUPERVOXELS = 400_000
_LEAST_CHANCE = 0.005
_LEAST_GAP_CHANCE = 0.05
# Against labels, a doubtful link is mostly a wrong scrap between two parts that do belong together.
_SPLIT_YIELD = 0.1
_POOLING = dict.fromkeys(["weight", "support", "across"], "sum") | dict.fromkeys(
    ["a", "b", "judged", "best"], "first"
)


@dataclass(frozen=True)
class Evidence:
    supervoxels: Path
    edges: Path
    joins: Path | None
    """Without the joiner's, the mean score between two parts stands in for a probability."""
    assignment: Assignment
    clusters: Assignment
    """The neurons before proofreading. What a person has changed is not asked again."""
    decided: np.ndarray
    """(n, 2): the supervoxels of which a person has said whether they are one neuron."""


def rank_errors(
    evidence: Evidence, neurons: pd.DataFrame, planes: Sequence[int], workers: Workers
) -> pd.DataFrame:
    """Each row proposes to merge or split at the supervoxels `a` and `b`, by `expected_gain`.

    `effect` is the information, in bits, between the two parts that it would join or part. A part
    weighs by its share of the voxels and of the synapses, in halves.
    """
    neurons = neurons.set_index("neuron")
    mass = neurons.voxels / neurons.voxels.sum()
    if (ends := neurons.filter(["inputs", "outputs"]).sum(axis=1)).any():
        mass = (mass + ends / ends.sum()) / 2
    heaviest = neurons.loc[mass.nlargest(_MOST_NEURONS).index]
    searched = heaviest.index[heaviest.supervoxels.cumsum() <= _MOST_SUPERVOXELS]
    survey = _ErrorSearch(evidence, heaviest.index.to_numpy(), searched.to_numpy())
    contacts, nodes, links = pd.DataFrame(), [], []
    for own_nodes, between, within in workers.stream(survey.section, planes, "likely errors"):
        contacts = _pooled(pd.concat([contacts, between]))
        nodes.append(own_nodes)
        links.append(within)
    for part in read_parts(evidence.joins, JOINS) if evidence.joins else ():
        as_edges = part.assign(step=0, score=0.0, weight=0.0, crosses_gap=False)
        between, within = survey.sorted_out(as_edges.rename(columns={"probability": "judged"}))
        contacts = _pooled(pd.concat([contacts, between]))
        links.append(within)
    merges = contacts.assign(
        action="merge",
        chance=_chance_of_one(contacts, bool(evidence.joins)),
        effect=_information(mass[contacts["first"]].to_numpy(), mass[contacts.second].to_numpy()),
    )
    members = pd.concat(nodes, ignore_index=True)
    members["mass"] = members.pixels * (mass / neurons.voxels)[members.neuron].to_numpy()
    splits = _splits(members, pd.concat(links), bool(evidence.joins), evidence.decided)
    proposals = pd.concat([merges, *splits], ignore_index=True)
    proposals["crosses_gap"] = (proposals.action == "split") & (
        proposals.across > proposals.support / 2
    )
    proposals.loc[proposals.crosses_gap, "chance"] = proposals.chance.clip(lower=_LEAST_GAP_CHANCE)
    was_one = evidence.clusters.of(proposals.a) == evidence.clusters.of(proposals.b)
    proposals = proposals[was_one == (proposals.action == "split")]
    proposals = proposals[is_open(proposals, evidence.decided, evidence.assignment.of)]
    by_worth = proposals.loc[
        expected_gain(proposals).sort_values(ascending=False, kind="stable").index
    ]
    # Joins across spoiled tissue come first, but leave half of the queue to the rest.
    is_first = by_worth.crosses_gap & (by_worth.crosses_gap.cumsum() <= _LENGTH // 2)
    ranked = pd.concat([by_worth[is_first], by_worth[~is_first]]).head(_LENGTH)
    queue = ranked[["action", "a", "b", "chance", "effect", "crosses_gap"]].reset_index(drop=True)
    return _with_places(evidence.supervoxels, queue)


def is_open(
    proposals: pd.DataFrame, decided: np.ndarray, neurons_of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Whether each is neither made nor decided.

    Two neurons are decided at any of their contacts.
    """
    ends = proposals[["a", "b"]].to_numpy(np.uint64)
    neurons, known = (neurons_of(own.ravel()).reshape(-1, 2) for own in (ends, decided))
    is_merge = (proposals.action == "merge").to_numpy()
    is_decided = np.where(is_merge, _is_among(neurons, known), _is_among(ends, decided))
    return np.asarray(((neurons[:, 0] != neurons[:, 1]) == is_merge) & ~is_decided)


def _is_among(pairs: np.ndarray, others: np.ndarray) -> np.ndarray:
    own, known = (pd.MultiIndex.from_arrays(np.sort(each).T) for each in (pairs, others))
    return np.asarray(own.isin(known))


def expected_gain(proposals: pd.DataFrame) -> pd.Series:
    """In bits, from answering each."""
    yields = np.where(proposals.action == "split", _SPLIT_YIELD, 1)
    return proposals.chance * proposals.effect * yields


@dataclass(frozen=True)
class _ErrorSearch:
    evidence: Evidence
    wanted: np.ndarray
    """The neurons between which merges are looked for."""
    searched: np.ndarray
    """Those within which splits are."""

    def section(self, z: int) -> tuple[pd.DataFrame, ...]:
        nodes = section_nodes(self.evidence.supervoxels, z)[["id", "pixels", "z"]]
        nodes["neuron"] = self.evidence.assignment.of(nodes.id)
        edges = section_edges(self.evidence.edges, z).query("weight > 0").assign(judged=np.nan)
        return nodes[nodes.neuron.isin(self.searched)], *self.sorted_out(edges)

    def sorted_out(self, edges: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The contacts between wanted neurons, and the edges within searched ones."""
        ends = np.sort([self.evidence.assignment.of(edges[end]) for end in "ab"], axis=0)
        edges = edges.assign(first=ends[0], second=ends[1], support=edges.score * edges.weight)
        edges = edges.assign(across=edges.support * edges.crosses_gap, best=edges.support)
        is_between = (ends[0] != ends[1]) & np.isin(ends, self.wanted).all(axis=0)
        is_within = (ends[0] == ends[1]) & np.isin(ends[0], self.searched)
        return _pooled(edges[is_between]), edges[is_within]


def _pooled(edges: pd.DataFrame) -> pd.DataFrame:
    """The joiner's likeliest pair stands for a whole contact, or else the best-supported edge."""
    ranked = edges.sort_values(["judged", "best"], ascending=False, kind="stable")
    return ranked.groupby(["first", "second"], as_index=False).agg(_POOLING)


def _chance_of_one(contacts: pd.DataFrame, has_joiner: bool) -> pd.Series:
    """The joiner lists neither the sure joins nor those that it has ruled out."""
    mean = (contacts.support / contacts.weight).fillna(0)
    unlisted = mean.where(mean > SURE_SCORE, 0) if has_joiner else mean
    return contacts.judged.fillna(unlisted).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)


def _information(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    whole = first + second
    return np.asarray(
        (xlogy(whole, whole) - xlogy(first, first) - xlogy(second, second)) / np.log(2)
    )


def _splits(
    nodes: pd.DataFrame, edges: pd.DataFrame, has_joiner: bool, decided: np.ndarray
) -> Iterator[pd.DataFrame]:
    """A neuron is cut into sure fragments, and each link of the tree over them is a suspect."""
    if not len(edges):
        return
    graph = Graph.of(nodes, edges)
    fragment = graph.where((~edges.crosses_gap & edges.judged.isna()).to_numpy()).cluster(
        SURE_SCORE
    )
    ends, count = np.sort(fragment[graph.pairs], axis=1).astype(np.int64), int(fragment.max()) + 1
    links = _pooled(edges.assign(first=ends[:, 0], second=ends[:, 1])[ends[:, 0] != ends[:, 1]])
    links["chance"] = 1 - _chance_of_one(links, has_joiner)
    costs = sparse.coo_array((links.chance, (links["first"], links.second)), (count + 1,) * 2)
    tree = minimum_spanning_tree(costs).tocoo()
    pairs = np.column_stack([tree.row, tree.col])
    neuron = connect(count, pairs)
    # One further node holds a root of each neuron, so that a single walk orders them all.
    roots = np.unique(neuron, return_index=True)[1]
    pairs = np.r_[pairs, np.column_stack([np.full(len(roots), count), roots])]
    walked = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count + 1,) * 2)
    order, parent = breadth_first_order(walked.tocsr(), count, directed=False)
    below = np.bincount(fragment, nodes.mass, count + 1)
    # Each decided pair puts one random tag on both its ends. A cut between them leaves one over.
    known = fragment[np.searchsorted(nodes.id, decided[np.isin(decided, nodes.id).all(axis=1)])]
    known, tags = known[np.equal(*neuron[known.T])], np.zeros(count + 1, np.int64)
    np.bitwise_xor.at(tags, known, np.random.default_rng(0).integers(1, 2**62, (len(known), 1)))
    for child in order[:0:-1].tolist():
        below[parent[child]] += below[child]
        tags[parent[child]] ^= tags[child]
    children = np.flatnonzero((parent[:count] != count) & (tags[:count] == 0))
    sides = np.sort([children, parent[children]], axis=0)
    effect = _information(
        below[children], np.maximum(below[roots][neuron[children]] - below[children], 0)
    )
    found = pd.DataFrame({"first": sides[0], "second": sides[1], "effect": effect}).merge(links)
    yield found.assign(action="split")


def _with_places(supervoxels: Path, queue: pd.DataFrame) -> pd.DataFrame:
    """With the centre of each supervoxel, in the columns of the edits table."""
    nodes = nodes_of(supervoxels, np.r_[queue.a, queue.b].astype(np.uint64))
    places = {
        f"{axis}{number}": nodes[axis][queue[end]].round().to_numpy(int)
        for number, end in enumerate("ab", 1)
        for axis in "xyz"
    }
    return queue.assign(**places)

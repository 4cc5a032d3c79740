"""The neurons as the edits leave them now, without running the workflow."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.identities import Identities, matched, with_new_ids
from smartem_lib.connectome.neurons import touched_clusters
from smartem_lib.connectome.proofread import changing_neurons
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.graph import connect
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder


class _KnownNeurons:
    """Every question asks again for the same supervoxels, which lie in all planes."""

    def __init__(self, assignment: Assignment) -> None:
        self._assignment, self._known = assignment, dict[int, int]()

    def of(self, ids: np.ndarray | pd.Series) -> np.ndarray:
        new = np.array(list(set(ids.tolist()) - self._known.keys()), np.uint64)
        self._known.update(zip(new.tolist(), self._assignment.of(new).tolist(), strict=True))
        return np.array([self._known[own] for own in ids.tolist()], np.uint64)


class LiveNeurons:
    """Only the clusters that a change of the edits reaches are worked out again."""

    def __init__(self, editor: Editor, stored: Assignment, ledger: LedgerFolder) -> None:
        """`stored` has the neurons of the last run, whose meshes the viewer shows."""
        self._editor, self._stored = editor, _KnownNeurons(stored)
        self._identities = None if editor.has_own_ids else Identities.load(ledger)
        self._unchanged = stored if self._identities else editor.clusters
        self._before_edits = _KnownNeurons(self._unchanged)
        self._edits: list[Edit] = []
        self._ends = np.empty((0, 2), np.uint64)
        self._traced = editor.traced_links()
        self._pending = np.union1d(self._traced, touched_clusters(stored))
        self._changed = editor.edited(np.empty(0), []).assign(neuron=np.uint64(0))
        self._known: dict[int, pd.DataFrame] = {}
        """For each plane, the ledger's rows of the supervoxels that have changed."""

    def update(self, edits: Sequence[Edit]) -> None:
        """Nothing changes if one of them is refused."""
        edits = changing_neurons(edits)
        same = next(
            (
                n
                for n, (a, b) in enumerate(zip(edits, self._edits, strict=False))
                if (a.action, a.voxels, a.row) != (b.action, b.voxels, b.row)
            ),
            min(len(edits), len(self._edits)),
        )
        added = self._editor.pointed_at(edits[same:])
        ends = np.r_[self._ends[:same], added]
        differing = np.r_[self._ends[same:].ravel(), added.ravel(), self._pending]
        clusters = _linked(np.r_[ends, self._traced], differing)
        inside = list(compress(edits, np.isin(ends[:, 0], clusters)))
        nodes = self._editor.edited(clusters, inside)
        others = self._changed[~self._changed.cluster.isin(clusters)].drop(columns="neuron")
        self._changed = self._named(pd.concat([others, nodes]))
        self._edits, self._ends, self._pending = edits, ends, np.empty(0, np.uint64)

    def _named(self, nodes: pd.DataFrame) -> pd.DataFrame:
        """With the ids that the next analysis will give."""
        if not (self._identities and len(nodes)):
            return nodes.assign(neuron=nodes.object)
        for z, ids in nodes.groupby("z").id:
            if z not in self._known or not ids.isin(self._known[z].id).all():
                rows = self._identities.rows(z)
                self._known[z] = rows[rows.id.isin(ids)]
        shared = pd.concat(self._known.values()).merge(nodes[["id", "object", "pixels"]])
        pairs = shared.groupby(["object", "neuron", "is_current", "size"]).pixels.sum()
        first, next_id = self._editor.first_free, self._identities.next_id
        ids = with_new_ids(matched(pairs.reset_index()), nodes.object.to_numpy(), first, next_id)
        return nodes.assign(neuron=ids[nodes.object].to_numpy())

    def of(self, ids: np.ndarray) -> np.ndarray:
        """The neurons of these supervoxels."""
        changed = self._changed.set_index("id").neuron.reindex(ids, fill_value=0).to_numpy()
        return np.where(changed > 0, changed, self._before_edits.of(ids))

    def rows(self, z: int) -> pd.DataFrame:
        """Each supervoxel's `id` with its `neuron`. Where one has two rows, the last counts."""
        changed = self._changed[self._changed.z == z]
        return pd.concat([self._unchanged.rows(z), changed[["id", "neuron"]]])

    @property
    def has_changes(self) -> bool:
        """Whether any neuron may differ from those of the last run."""
        return bool(len(self._changed))

    def parts_after(self, split: Edit) -> pd.DataFrame:
        """The supervoxels that a further split would reach, each with its `object`."""
        links = np.r_[self._ends, self._traced]
        clusters = _linked(links, self._editor.pointed_at([split]).ravel())
        inside = compress(self._edits, np.isin(self._ends[:, 0], clusters))
        last_row = max((edit.row for edit in self._edits), default=0)
        return self._editor.edited(clusters, [*inside, replace(split, row=last_row + 1)])

    def merged(self) -> list[list[int]]:
        """The earlier numbers that are now one neuron, for meshes and for old links.

        The first is its number now.
        """
        now = self._changed[["id", "neuron"]].rename(columns={"neuron": "now"})
        earlier = [
            now[["id"]].assign(neuron=self._stored.of(now.id)),
            *self._known.values(),
            *([] if self._identities else [now[["id"]].assign(neuron=self._changed.cluster.array)]),
        ]
        pairs = (
            pd.concat(earlier).rename(columns={"neuron": "stored"}).merge(now)[["now", "stored"]]
        )
        mostly = pairs.value_counts().reset_index().drop_duplicates("stored")
        gone = mostly[~mostly.stored.isin(now.now)]
        return [[int(number), *own.tolist()] for number, own in gone.groupby("now").stored]


def _linked(links: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The seeds, and all that the links lead to from them."""
    if not len(seeds):
        return seeds
    clusters = np.unique(np.r_[links.ravel(), seeds])
    group = connect(len(clusters), np.searchsorted(clusters, links))
    return np.asarray(clusters[np.isin(group, group[np.searchsorted(clusters, seeds)])])

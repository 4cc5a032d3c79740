"""The neurons as the edits leave them now, without running the workflow."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.proofread import changing_neurons
from smartem_lib.core.geometry import Box
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.graph import connect
from smartem_lib.store.graph import Assignment, painted


class LiveNeurons:
    """Only the clusters that a change of the edits reaches are worked out again."""

    def __init__(self, editor: Editor, stored: Assignment) -> None:
        """`stored` has the neurons of the last run, whose meshes the viewer shows."""
        self._editor, self._stored = editor, stored
        self._edits: list[Edit] = []
        self._ends = np.empty((0, 2), np.uint64)
        self._traced = editor.traced_links()
        self._pending = np.unique(self._traced)
        self._changed = editor.edited(np.empty(0), [])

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
        inside = [
            edit for edit, own in zip(edits, np.isin(ends[:, 0], clusters), strict=True) if own
        ]
        nodes = self._editor.edited(clusters, inside)
        self._changed = pd.concat([self._changed[~self._changed.cluster.isin(clusters)], nodes])
        self._edits, self._ends, self._pending = edits, ends, np.empty(0, np.uint64)

    def of(self, ids: np.ndarray) -> np.ndarray:
        """The neurons of these supervoxels."""
        changed = self._changed.set_index("id").neuron.reindex(ids, fill_value=0).to_numpy()
        return np.where(changed > 0, changed, self._editor.clusters.of(ids))

    def read(self, z: int, box: Box, level: int, dtype: np.dtype) -> np.ndarray:
        rows = pd.concat([self._editor.clusters.rows(z), self._changed[self._changed.z == z]])
        return painted(self._editor.supervoxels.read(z, box, level), rows, dtype)

    def merged(self) -> list[list[int]]:
        """The earlier numbers that are now one neuron, for meshes and for old links.

        The first is its number now.
        """
        ids, now = self._changed.id.to_numpy(), self._changed.neuron.to_numpy()
        earlier = np.r_[self._stored.of(ids), self._changed.cluster.to_numpy()]
        pairs = pd.DataFrame({"now": np.tile(now, 2), "stored": earlier})
        mostly = pairs.value_counts().reset_index().drop_duplicates("stored")
        gone = mostly[~mostly.stored.isin(now)]
        return [[int(number), *own.tolist()] for number, own in gone.groupby("now").stored]


def _linked(links: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The seeds, and all that the links lead to from them."""
    if not len(seeds):
        return seeds
    clusters = np.unique(np.r_[links.ravel(), seeds])
    group = connect(len(clusters), np.searchsorted(clusters, links))
    return np.asarray(clusters[np.isin(group, group[np.searchsorted(clusters, seeds)])])

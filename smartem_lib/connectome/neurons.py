"""The neurons: the clusters, with what people know applied to them."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.identities import Identities, identify, remember
from smartem_lib.connectome.placements import forget_unused_placements
from smartem_lib.connectome.proofread import changing_neurons, owners, supervoxel_at
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.readers.edits import Edit, read_edits
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import remark, write_parts, write_table
from smartem_lib.store.volume import Volume

_PROOFREAD = "smartem_proofread"
_TOUCHED = "smartem_touched"
TAKES_NO_EDITS = (
    "comes from a rule of your own, so merges and splits are not applied to it. To proofread, let "
    "that rule write clusters.parquet in place of the rule `cluster_graph`."
)


def proofread_neurons(
    editor: Editor, edits: Sequence[Edit], anchorage: Anchorage, out: Path, workers: Workers
) -> None:
    """Write each supervoxel's `id` with its `neuron`."""
    touched = np.unique(np.r_[editor.pointed_at(edits), editor.traced_links()])
    edited, planes = editor.edited(touched, edits), editor.graph.planes

    def clusters(z: int) -> pd.DataFrame:
        nodes = editor.graph.nodes_in(z)[["id", "pixels"]]
        return editor.clusters.rows(z).merge(nodes, "left").rename(columns={"neuron": "object"})

    def objects(z: int) -> pd.DataFrame:
        rows = pd.concat([clusters(z), edited.loc[edited.z == z, ["id", "object", "pixels"]]])
        return rows.drop_duplicates("id", keep="last").sort_values("id")

    ids = None
    if not editor.has_own_ids:
        earlier = Identities.load(anchorage.ledger) or remember(clusters, planes, anchorage)
        ids = identify(objects, planes, earlier, editor.first_free, anchorage, workers)
        forget_unused_placements(anchorage.ledger)

    def assigned(z: int) -> pd.DataFrame:
        rows = objects(z)
        neurons = rows.object if ids is None else ids[rows.object]
        return rows[["id"]].assign(neuron=neurons.to_numpy())

    remarks = {_PROOFREAD: "true", _TOUCHED: json.dumps(touched.tolist())}
    write_parts(out, map(assigned, planes), remarks)


def touched_clusters(assignment: Assignment) -> np.ndarray:
    """Those that the proofreading has reached."""
    return np.array(json.loads(remark(assignment.path, _TOUCHED) or "[]"), np.uint64)


def takes_edits(assignment: Assignment) -> bool:
    return bool(remark(assignment.path, _PROOFREAD))


def warn_of_unapplied_edits(assignment: Assignment, table: Path | None) -> None:
    if table and not takes_edits(assignment) and changing_neurons(read_edits(table)):
        log.warning("%s: %s", assignment.path, TAKES_NO_EDITS)


def named(
    neurons: pd.DataFrame,
    assignment: Assignment,
    traced: pd.DataFrame | None,
    min_nodes: int,
    matches_out: Path,
) -> pd.DataFrame:
    """After the skeleton that each belongs to. `traced` has the nodes that lie in supervoxels."""
    if traced is None:
        return neurons.assign(name="")
    matches = owners(traced.assign(neuron=assignment.of(traced.id)), min_nodes)
    write_table(matches_out, matches)
    names = matches[matches.belongs].set_index("neuron")["name"]
    return neurons.assign(name=names.reindex(neurons.neuron, fill_value="").to_numpy(str))


def labels_by_hand(
    edits: Sequence[Edit], supervoxels: Volume, neurons_of: Callable[[np.ndarray], np.ndarray]
) -> dict[str, dict[int, str]]:
    """The `name` and the `kind` that edits give to each neuron. The last one counts."""
    labels: dict[str, dict[int, str]] = {"name": {}, "kind": {}}
    for edit in (edit for edit in edits if edit.action in labels):
        ids = np.array([supervoxel_at(edit, edit.voxels[0], supervoxels)], np.uint64)
        labels[edit.action][int(neurons_of(ids)[0])] = edit.label
    return labels


def relabelled(neurons: pd.DataFrame, labels: Mapping[str, Mapping[int, str]]) -> pd.DataFrame:
    return neurons.assign(
        **{
            column: neurons.neuron.map(own).fillna(neurons.get(column, "unknown")).astype(str)
            for column, own in labels.items()
            if own
        }
    )

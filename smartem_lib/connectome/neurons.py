"""The neurons: the clusters, with what people know applied to them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.proofread import changing_neurons, owners
from smartem_lib.core.progress import log
from smartem_lib.readers.edits import Edit, read_edits
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import remark, write_parts, write_table

_PROOFREAD = "smartem_proofread"
TAKES_NO_EDITS = (
    "comes from a rule of your own, so merges and splits are not applied to it. To proofread, let "
    "that rule write clusters.parquet in place of the rule `cluster_graph`."
)


def proofread_neurons(editor: Editor, edits: Sequence[Edit], out: Path) -> None:
    """Write each supervoxel's `id` with its `neuron`."""
    if loose := [edit for edit in edits if not edit.anchors]:
        log.warning(
            "%s: %d edit(s) have no anchor, so a new alignment would move them to other "
            "tissue. `smartem anchor DIR` ties them to the raw tiles.",
            loose[0].place,
            len(loose),
        )
    touched = np.unique(np.r_[editor.pointed_at(edits), editor.traced_links()])
    edited = editor.edited(touched, edits)

    def assigned(z: int) -> pd.DataFrame:
        rows = pd.concat([editor.clusters.rows(z), edited.loc[edited.z == z, ["id", "neuron"]]])
        return rows.drop_duplicates("id", keep="last").sort_values("id")

    write_parts(out, map(assigned, editor.graph.planes), {_PROOFREAD: "true"})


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

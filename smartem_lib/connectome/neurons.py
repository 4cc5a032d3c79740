"""The neurons: the agglomeration, with what people know applied to it."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.proofread import owners
from smartem_lib.core.workers import Workers
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.hierarchy import agglomerate_chunks
from smartem_lib.segment.neurons import (
    measured,
    measured_in,
    neuron_table,
    neurons_of,
    numbered_by_size,
    pooled,
    save_assignment,
)
from smartem_lib.store.results import Results
from smartem_lib.store.tables import publish_table, write_table
from smartem_lib.store.volume import Volume


def make_neurons(
    results: Results,
    method: str,
    threshold: float,
    edits: Sequence[Edit],
    traced: pd.DataFrame | None,
    min_nodes: int,
    join_by_skeleton: bool,
    workers: Workers,
) -> dict[str, int]:
    """`traced` has a row for each skeleton node that lies in a supervoxel."""
    graph, supervoxels = ChunkedGraph.load(results), Volume(results.volume("supervoxels"))
    pieces = numbered_pieces(graph, method, threshold, workers)
    editor = Editor(graph, pieces, traced if join_by_skeleton else None, min_nodes)
    touched = editor.touched_by(edits)
    edited = editor.edited(touched, edits, int(pieces.neuron.max()) + 1)
    unedited = pieces[["cluster", "chunk", "neuron"]]
    write_table(pieces_path(results), unedited.assign(is_touched=pieces.cluster.isin(touched)))
    save_assignment(graph, pieces, edited, workers)
    untouched = pieces[~pieces.cluster.isin(edited.cluster)]
    parts = [untouched, measured(edited, "neuron")] if len(edited) else [untouched]
    neurons = neuron_table(pooled(parts, "neuron"), supervoxels.voxel_nm).assign(name="")
    results.qc("skeletons").unlink(missing_ok=True)
    if traced is not None:
        matches = owners(traced.assign(neuron=neurons_of(results, traced.id.to_numpy())), min_nodes)
        write_table(results.qc("skeletons"), matches)
        names = matches[matches.belongs].set_index("neuron")["name"]
        neurons["name"] = names.reindex(neurons.neuron, fill_value="").to_numpy(str)
    publish_table(results.table("neurons"), neurons)
    return {"neurons": len(neurons), "supervoxels": int(neurons.supervoxels.sum())}


def pieces_path(results: Results) -> Path:
    """The agglomeration before any edit, from which the viewer works."""
    return results.work(".graph", "pieces.parquet")


def numbered_pieces(
    graph: ChunkedGraph, method: str, threshold: float, workers: Workers
) -> pd.DataFrame:
    """A row for each cluster in each chunk, with its measures there and its `neuron`."""
    agglomerate_chunks(graph, method, threshold, workers)
    pieces = pd.concat(workers.stream(measured_in, graph.chunks, "sizes"), ignore_index=True)
    return pieces.assign(
        neuron=numbered_by_size(pieces.cluster.to_numpy(), pieces.voxels.to_numpy())
    )

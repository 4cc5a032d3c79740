"""The neurons: the agglomeration, with what people know applied to it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smartem_lib.connectome.proofread import Proofreader, owners, supervoxel_at
from smartem_lib.core.workers import Workers
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.agglomerate import Graph
from smartem_lib.segment.chunked_graph import ChunkedGraph, section_nodes
from smartem_lib.segment.hierarchy import agglomerate_chunks, clusters_path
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
from smartem_lib.store.tables import load_table, publish_table, write_table
from smartem_lib.store.volume import SECTION_SHIFT, Volume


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
    joining = traced if join_by_skeleton else None
    edited = _proofread(graph, pieces, edits, joining, min_nodes, supervoxels)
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


def numbered_pieces(
    graph: ChunkedGraph, method: str, threshold: float, workers: Workers
) -> pd.DataFrame:
    """A row for each cluster in each chunk, with its measures there and its `neuron`."""
    agglomerate_chunks(graph, method, threshold, workers)
    pieces = pd.concat(workers.stream(measured_in, graph.chunks, "sizes"), ignore_index=True)
    return pieces.assign(
        neuron=numbered_by_size(pieces.cluster.to_numpy(), pieces.voxels.to_numpy())
    )


def _proofread(
    graph: ChunkedGraph,
    pieces: pd.DataFrame,
    edits: Sequence[Edit],
    traced: pd.DataFrame | None,
    min_nodes: int,
    supervoxels: Volume,
) -> pd.DataFrame:
    """The supervoxels of the clusters that people point at, with their `neuron` afterwards."""
    pointed = [supervoxel_at(edit, voxel, supervoxels) for edit in edits for voxel in edit.voxels]
    ids = np.array([*pointed, *([] if traced is None else traced.id)], np.uint64)
    if not len(ids):
        return pd.DataFrame(dict.fromkeys(("id", "z", "cluster", "neuron"), ids))
    results = graph.results
    placed = (section_nodes(results, z) for z in np.unique(ids >> SECTION_SHIFT))
    found = _rows(results, np.concatenate([n.chunk[n.id.isin(ids)] for n in placed]), "id", ids)
    touched = pieces[pieces.cluster.isin(found.cluster)]
    nodes = _rows(
        results, touched.chunk.to_numpy(), "cluster", found.cluster.to_numpy()
    ).sort_values("id", ignore_index=True)
    edges = pd.concat(
        (own := chunk.edges())[~own.is_copy & own.a.isin(nodes.id) & own.b.isin(nodes.id)]
        for chunk in graph.chunks
        if chunk.number in touched.chunk.to_numpy()
    )
    before = nodes.cluster.map(touched.groupby("cluster").neuron.first()).to_numpy()
    reader = Proofreader(
        Graph.of(nodes, edges), nodes.id.to_numpy(), np.unique(before, return_inverse=True)[1]
    )
    if traced is not None:
        reader.join_by_skeleton(traced, min_nodes)
    reader.apply(edits, supervoxels)
    first_free = int(pieces.neuron.max()) + 1
    return nodes.assign(
        neuron=inherited(before, reader.clusters, nodes.pixels.to_numpy(), first_free)
    )


def _rows(results: Results, chunks: np.ndarray, column: str, values: np.ndarray) -> pd.DataFrame:
    tables = (load_table(clusters_path(results, chunk)) for chunk in np.unique(chunks))
    return pd.concat(table[table[column].isin(values)] for table in tables)


def inherited(
    before: np.ndarray, clusters: np.ndarray, pixels: np.ndarray, first_free: int
) -> np.ndarray:
    """Each supervoxel's neuron after the edits, such that no other neuron's number changes.

    A number stays with the largest part of its neuron, and of several, the lowest is kept.
    """
    parts = pd.DataFrame({"before": before, "cluster": clusters, "pixels": pixels})
    parts = parts.groupby(["before", "cluster"], as_index=False).sum()
    heirs = parts.loc[parts.groupby("before").pixels.idxmax()].groupby("cluster").before.min()
    others = np.setdiff1d(clusters, heirs.index)
    numbers = pd.concat([heirs, pd.Series(first_free + np.arange(len(others)), others)])
    return np.asarray(numbers[clusters], np.int64)

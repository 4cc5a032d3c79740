"""The neurons: the agglomeration, with what people know applied to it."""

from collections.abc import Sequence

import pandas as pd

from smartem_lib.connectome.proofread import Proofreader, owners
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.agglomerate import Graph, agglomerate
from smartem_lib.segment.neurons import neuron_table, numbered_by_size, save_assignment
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table, publish_table, write_table
from smartem_lib.store.volume import Volume


def make_neurons(
    results: Results,
    method: str,
    threshold: float,
    edits: Sequence[Edit],
    traced: pd.DataFrame | None,
    min_nodes: int,
    join_by_skeleton: bool,
) -> dict[str, int]:
    """`traced` has a row for each skeleton node that lies in a supervoxel."""
    nodes, edges = (load_table(results.graph(name)) for name in ("supervoxels", "edges"))
    graph, supervoxels = Graph.of(nodes, edges), Volume(results.volume("supervoxels"))
    proofreader = Proofreader(graph, nodes.id.to_numpy(), agglomerate(graph, method, threshold))
    if traced is not None and join_by_skeleton:
        proofreader.join_by_skeleton(traced, min_nodes)
    proofreader.apply(edits, supervoxels)
    nodes["neuron"] = numbered_by_size(proofreader.clusters, nodes.pixels.to_numpy())
    save_assignment(results, nodes)
    neurons = neuron_table(nodes, supervoxels.voxel_nm).assign(name="")
    results.qc("skeletons").unlink(missing_ok=True)
    if traced is not None:
        matches = owners(traced.merge(nodes[["id", "neuron"]]), min_nodes)
        write_table(results.qc("skeletons"), matches)
        names = matches[matches.belongs].set_index("neuron")["name"]
        neurons["name"] = names.reindex(neurons.neuron, fill_value="").to_numpy(str)
    publish_table(results.table("neurons"), neurons)
    return {"neurons": len(neurons), "supervoxels": len(nodes)}

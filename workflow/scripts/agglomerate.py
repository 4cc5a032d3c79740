from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.neurons import proofread_neurons
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    supervoxels, traced = Volume.of(inputs.supervoxels), nodes_in_tissue(inputs.skeletons)
    anchorage = Anchorage(LedgerFolder.of(Path.cwd()), supervoxels)
    edits = anchorage.read(params.edits, "merge", "split")
    graph, clusters = ChunkedGraph.load(inputs.chunks), Assignment(inputs.clusters)
    editor = Editor(graph, clusters, supervoxels, traced, params.min_nodes, inputs.joins)
    proofread_neurons(editor, edits, anchorage, outputs.assignment, workers)

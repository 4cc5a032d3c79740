from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.editing import Editor
from smartem_lib.connectome.neurons import proofread_neurons
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.register.montage import Montages
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.store.graph import Assignment
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    supervoxels, traced = Volume.of(inputs.supervoxels), nodes_in_tissue(inputs.skeletons)
    edits = Anchorage(montages, supervoxels).read(params.edits, "merge", "split")
    graph, clusters = ChunkedGraph.load(inputs.chunks), Assignment(inputs.clusters)
    editor = Editor(graph, clusters, supervoxels, traced, params.min_nodes)
    proofread_neurons(editor, edits, outputs.assignment)

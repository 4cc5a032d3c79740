from smartem_lib.jobs.job import job
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.fragments import attach_fragments
from smartem_lib.segment.hierarchy import cluster_graph

with job(snakemake) as (inputs, outputs, params, workers):
    graph, settings = ChunkedGraph.load(inputs.chunks), params.agglomerate
    cluster_graph(graph, settings["method"], settings["threshold"], outputs.clusters, workers)
    if settings["attach_fragments"]:
        attach_fragments(graph, inputs.edges, outputs.clusters, settings["threshold"], workers)

from smartem_lib.jobs.job import job
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.clusters import apply_joins
from smartem_lib.segment.hierarchy import cluster_by_axes
from smartem_lib.store.graph import Assignment

with job(snakemake) as (inputs, outputs, params, workers):
    graph, threshold = ChunkedGraph.load(inputs.chunks), params.agglomerate["threshold"]
    if inputs.joins:
        apply_joins(graph, Assignment(inputs.objects), inputs.joins, threshold, outputs.clusters)
    else:
        cluster_by_axes(graph, threshold, outputs.clusters)

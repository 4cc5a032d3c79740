from smartem_lib.jobs.job import job
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.hierarchy import cluster_graph

with job(snakemake) as (inputs, outputs, params, workers):
    graph = ChunkedGraph.load(inputs.chunks)
    cluster_graph(graph, **params.agglomerate, out=outputs.clusters, workers=workers)

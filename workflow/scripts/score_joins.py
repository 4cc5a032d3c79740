from smartem_lib.jobs.job import job
from smartem_lib.segment.agglomerate import SURE_SCORE
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.hierarchy import cluster_by_mean
from smartem_lib.segment.joins import score_joins
from smartem_lib.store.graph import Assignment

with job(snakemake) as (inputs, outputs, params, workers):
    graph = ChunkedGraph.load(inputs.chunks)
    cluster_by_mean(graph, SURE_SCORE, outputs.objects, workers)
    objects = Assignment(outputs.objects)
    score_joins(graph, objects, params.model, params.voxel_nm, outputs.joins, workers)

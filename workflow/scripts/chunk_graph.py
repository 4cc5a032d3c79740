from smartem_lib.jobs.job import job
from smartem_lib.segment.chunked_graph import chunk_graph

with job(snakemake) as (inputs, outputs, params, workers):
    chunk_graph(inputs.nodes, inputs.edges, params.planes, params.pixel_nm, outputs.chunks, workers)

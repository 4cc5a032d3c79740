from smartem_lib.jobs.job import job
from smartem_lib.segment.scores import score_graph
from smartem_lib.store.arrays import Folders

with job(snakemake) as (inputs, outputs, params, workers):
    measured = Folders(inputs.measured)
    score_graph(measured, params.planes, params.method, outputs.supervoxels, outputs.edges, workers)

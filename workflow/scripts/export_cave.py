from smartem_lib.jobs.job import job
from smartem_lib.export.cave import export_cave
from smartem_lib.store.graph import Assignment
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    supervoxels, assignment = Volume.of(inputs.supervoxels), Assignment(inputs.assignment)
    chunk = params.export["cave_chunk"]
    export_cave(
        supervoxels,
        inputs.edges,
        inputs.joins,
        assignment,
        params.planes,
        chunk,
        outputs.cave,
        workers,
    )

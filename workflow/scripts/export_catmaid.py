from smartem_lib.jobs.job import job
from smartem_lib.export.catmaid import export_catmaid
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    export_catmaid(Volume.of(inputs.volume), outputs.tiles, workers)

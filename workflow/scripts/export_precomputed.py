from smartem_lib.jobs.job import job
from smartem_lib.export.precomputed import export_precomputed
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    export_precomputed(Volume.of(inputs.volume), outputs.info.parent, outputs.inventory, workers)

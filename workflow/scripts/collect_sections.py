from smartem_lib.jobs.job import job
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    Mosaics(**params.sections).write_manifest(outputs.manifest)

from smartem_lib.jobs.job import job
from smartem_lib.store.filling import Frame, create_volume

with job(snakemake) as (inputs, outputs, params, workers):
    for metadata in vars(outputs).values():
        create_volume(metadata, Frame.load(inputs.frame), batches=params.batches, **params.grid)

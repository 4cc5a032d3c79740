from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages, write_thumbnails

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched)
    write_thumbnails(montages, outputs.thumbnails, workers=workers, **params.size)

from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages, publish_montages

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched)
    publish_montages(montages, outputs.inventory, workers=workers, **params.grid)

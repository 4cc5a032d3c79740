from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages
from smartem_lib.restore.homogenize import homogenize_montages

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    homogenize_montages(montages, params.model, outputs.homogenized, workers)

from smartem_lib.jobs.job import job
from smartem_lib.register.layers import render_overviews
from smartem_lib.register.montage import Montages

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    render_overviews(montages, outputs.overview, workers)

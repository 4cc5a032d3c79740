from smartem_lib.jobs.job import job
from smartem_lib.register.layers import render_layers
from smartem_lib.register.montage import Montages

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    render_layers(montages, inputs.borders, inputs.segments, vars(outputs), workers)

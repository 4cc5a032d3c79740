from smartem_lib.jobs.job import job
from smartem_lib.register.layers import render_extras
from smartem_lib.register.montage import Montages
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    tissue = params.mask and Volume.of(params.mask)
    render_extras(montages, inputs.borders, tissue, vars(outputs), workers)

from smartem_lib.jobs.job import job
from smartem_lib.register.layers import render_layers
from smartem_lib.register.montage import Montages
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    mask = params.mask and Volume.of(params.mask)
    render_layers(montages, inputs.borders, inputs.segments, mask, vars(outputs), workers)

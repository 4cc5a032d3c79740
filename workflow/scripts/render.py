from smartem_lib.jobs.job import job
from smartem_lib.register.layers import render_layers
from smartem_lib.register.montage import Montages
from smartem_lib.store.arrays import Folders
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    tissue, sound = params.mask and Volume.of(params.mask), inputs.masks and Folders(inputs.masks)
    render_layers(montages, inputs.borders, inputs.segments, tissue, sound, vars(outputs), workers)

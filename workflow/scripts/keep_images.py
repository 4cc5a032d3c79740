from smartem_lib.jobs.job import job
from smartem_lib.register.kept import keep_images
from smartem_lib.store.tiles import Mosaics
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    keep_images(Mosaics(**params.sections), Volume.of(inputs.like), outputs.inventory, workers)

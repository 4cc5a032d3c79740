from smartem_lib.jobs.job import job
from smartem_lib.restore.volumes import make_isotropic
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    volume = Volume.of(inputs.volume)
    make_isotropic(volume, inputs.model, outputs.isotropic, outputs.uncertainty, workers)

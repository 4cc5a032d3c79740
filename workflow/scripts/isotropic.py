from smartem_lib.jobs.job import job
from smartem_lib.restore.source import SourceVolume
from smartem_lib.restore.volumes import make_isotropic
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    source = SourceVolume.of(Volume.of(inputs.volume), zero_is_blank=True)
    make_isotropic(source, inputs.model, outputs.isotropic, outputs.uncertainty, workers)

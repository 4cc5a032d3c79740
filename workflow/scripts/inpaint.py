from smartem_lib.jobs.job import job
from smartem_lib.restore.source import SourceVolume
from smartem_lib.restore.volumes import inpaint_volume
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    fused, defects = Volume.of(inputs.fused), Volume.of(inputs.defects)
    source = SourceVolume.of(fused, zero_is_blank=True, defects=defects)
    inpaint_volume(source, inputs.model, outputs.repaired, outputs.synthesized, workers)

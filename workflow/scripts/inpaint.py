from smartem_lib.jobs.job import job
from smartem_lib.restore.volumes import inpaint_volume
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    fused, defects = Volume.of(inputs.fused), Volume.of(inputs.defects)
    inpaint_volume(fused, defects, inputs.model, outputs.repaired, outputs.synthesized, workers)

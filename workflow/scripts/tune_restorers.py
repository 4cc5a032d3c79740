from smartem_lib.jobs.job import job
from smartem_lib.restore.source import SourceVolume
from smartem_lib.restore.volumes import anisotropy, check_isotropic
from smartem_lib.store.volume import Volume
from smartem_lib.train.restorers import prepare

with job(snakemake) as (inputs, outputs, params, workers):
    fused, defects = Volume.of(inputs.fused), inputs.defects and Volume.of(inputs.defects)
    if outputs.isotropic:
        check_isotropic(fused, ensemble=False)
    models = {role: getattr(outputs, role) for role in params.starts}
    source = SourceVolume.of(fused, zero_is_blank=True, defects=defects)
    prepare(
        source,
        anisotropy(fused),
        params.starts,
        **params.restore,
        threads=workers.threads,
        outputs=models,
    )

from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages
from smartem_lib.restore.homogenize import Homogenizer, homogenize_planes
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    homogenizer = Homogenizer(params.model, Volume.of(inputs.fused), Volume.of(inputs.dwell))
    montages = Montages.open(params.sections, inputs.stitched)
    homogenize_planes(homogenizer, montages, outputs.homogenized, workers)

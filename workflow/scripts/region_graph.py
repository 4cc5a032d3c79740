from smartem_lib.jobs.job import job
from smartem_lib.segment.region_graph import measure_planes
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    volumes = {name: Volume.of(files) for name, files in vars(inputs).items() if files}
    models = params.model, params.kinds
    measure_planes(volumes, params.planes, params.context, *models, outputs.measured, workers)

from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.report.stage_views import write_stage_views
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    volumes = {Volume.of(Path(inventory).absolute()) for inventory in snakemake.input}
    write_stage_views(outputs.views, volumes, params.planes)

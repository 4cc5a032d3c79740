from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages
from smartem_lib.report.chapters import Contents, write_report
from smartem_lib.store.inventory import INVENTORIES
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    files = [Path(file).absolute() for file in snakemake.input]
    volumes = {Volume.of(file) for file in files if file.parent.name == INVENTORIES}
    contents = Contents(
        Path.cwd().name,
        inputs.summary,
        inputs.frame,
        vars(inputs),
        {volume.name: volume for volume in volumes},
        Montages.open(params.sections, inputs.stitched),
        params.planes[len(params.planes) // 2],
        params.wafer,
        params.unfinished,
        params.methods,
    )
    write_report(contents, outputs.page, outputs.figures, workers)

from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.core.files import write_record
from smartem_lib.register.montage import Montages
from smartem_lib.report.chapters import Contents, write_report
from smartem_lib.report.provenance import whole_provenance
from smartem_lib.report.stage_views import read_stage_views
from smartem_lib.store.inventory import INVENTORIES
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    known = snakemake.params.known
    provenance = whole_provenance(Path.cwd(), params.batches, known, inputs.manifests)
    files = [Path(file).absolute() for file in snakemake.input]
    volumes = {Volume.of(file) for file in files if file.parent.name == INVENTORIES}
    contents = Contents(
        Path.cwd().name,
        inputs.summary,
        inputs.frame,
        vars(inputs),
        {volume.name: volume for volume in volumes} | {"fused": Volume.of(inputs.fused)},
        Montages.open(params.sections, inputs.stitched),
        *read_stage_views(inputs.views),
        params.wafer,
        params.unfinished,
        provenance,
    )
    write_report(contents, outputs.page, outputs.figures, outputs.copies, workers)
    write_record(outputs.provenance, provenance)  # It goes last, and tells the viewer of the end.

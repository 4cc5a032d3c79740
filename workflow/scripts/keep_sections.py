from smartem_lib.jobs.job import job
from smartem_lib.register.findings import explained, read_findings
from smartem_lib.register.kept import keep_sections
from smartem_lib.register.montage import Montages
from smartem_lib.store.tables import write_table

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched)
    frame, quality = keep_sections(montages, params.depth, outputs.alignment, workers)
    frame.save(outputs.frame)
    write_table(outputs.quality, explained(quality, inputs.measured, read_findings(inputs.judged)))

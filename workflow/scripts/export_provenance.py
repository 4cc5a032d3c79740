from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.report.provenance import software_of, write_provenance

with job(snakemake) as (inputs, outputs, params, workers):
    software = software_of(Path.cwd(), params.batches)
    write_provenance(outputs.provenance, software, snakemake.params.known, inputs.manifests)

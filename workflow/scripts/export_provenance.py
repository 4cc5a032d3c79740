from smartem_lib.jobs.job import job
from smartem_lib.report.provenance import write_provenance

with job(snakemake) as (inputs, outputs, params, workers):
    write_provenance(outputs.provenance, snakemake.params.known, inputs.manifests)

from smartem_lib.jobs.job import RECEIPTS, job
from smartem_lib.report.provenance import software_of, write_provenance

with job(snakemake) as (inputs, outputs, params, workers):
    software = software_of(RECEIPTS, params.batches)
    write_provenance(outputs.provenance, software, snakemake.params.known, inputs.manifests)

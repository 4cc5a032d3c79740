from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.store.fields import list_fields
from smartem_lib.store.raw import RawStore

with job(snakemake) as (inputs, outputs, params, workers):
    raw = RawStore(Path("raw"))
    list_fields(raw, params.membranes, Path("results/calibration/fields"), outputs.manifest)

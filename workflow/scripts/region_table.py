import pandas as pd

from smartem_lib.jobs.job import job
from smartem_lib.store.columns import REGIONS
from smartem_lib.store.tables import load_table, write_table

with job(snakemake) as (inputs, outputs, params, workers):
    write_table(outputs.regions, pd.concat(load_table(path, REGIONS) for path in inputs.fits))

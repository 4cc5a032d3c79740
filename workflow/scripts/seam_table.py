import pandas as pd

from smartem_lib.jobs.job import job
from smartem_lib.register.quality import require_some_stitched
from smartem_lib.store.columns import SEAMS
from smartem_lib.store.tables import load_table, write_table

with job(snakemake) as (inputs, outputs, params, workers):
    seams = pd.concat(load_table(path, SEAMS) for path in inputs.seams)
    require_some_stitched(seams, params.required, **params.stitch)
    write_table(outputs.seams, seams)

import pandas as pd

from smartem_lib.jobs.job import job
from smartem_lib.register.kept import keep_tiles
from smartem_lib.store.columns import SEAMS
from smartem_lib.store.tables import write_table
from smartem_lib.store.tiles import Mosaics
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    mask = params.mask and Volume.of(params.mask)
    keep_tiles(Mosaics(**params.sections), mask, outputs.stitched, workers)
    write_table(outputs.seams, pd.DataFrame(columns=list(SEAMS)))

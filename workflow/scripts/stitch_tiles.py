from smartem_lib.jobs.job import job
from smartem_lib.config.analysis import Stitch
from smartem_lib.register.stitch import stitch_mosaics
from smartem_lib.store.tables import write_table
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics, settings = Mosaics(**params.sections), Stitch(**params.stitch)
    write_table(outputs.seams, stitch_mosaics(mosaics, settings, outputs.stitched, workers))

from smartem_lib.jobs.job import job
from smartem_lib.segment.across import predict_across
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics = Mosaics(**params.sections)
    predict_across(mosaics, params.model, params.section_nm, outputs.across, workers)

from smartem_lib.jobs.job import job
from smartem_lib.segment.tiles import predict_tiles
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics = Mosaics(**params.sections)
    predict_tiles(mosaics, params.model, params.borders["views"], outputs.borders, workers)

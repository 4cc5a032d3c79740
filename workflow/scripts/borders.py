from smartem_lib.jobs.job import job
from smartem_lib.segment.tiles import predict_tiles
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics, views = Mosaics(**params.sections), params.borders["views"]
    predict_tiles(mosaics, params.model, views, inputs.across, outputs.borders, workers)

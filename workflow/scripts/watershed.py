from smartem_lib.jobs.job import job
from smartem_lib.config.analysis import Watershed
from smartem_lib.segment.tiles import segment_tiles
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics, settings = Mosaics(**params.sections), Watershed(**params.watershed)
    segment_tiles(mosaics, inputs.borders, settings, outputs.segments, workers)

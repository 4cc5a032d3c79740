from smartem_lib.jobs.job import job
from smartem_lib.segment.given import as_segments, cut_into_tiles
from smartem_lib.store.tiles import Mosaics
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    given, mosaics = Volume.of(params.given), Mosaics(**params.sections)
    cut_into_tiles(given, as_segments, mosaics, outputs.segments, workers)

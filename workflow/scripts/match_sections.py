from smartem_lib.jobs.job import job
from smartem_lib.config.series import Series
from smartem_lib.register.match import SectionMatcher
from smartem_lib.register.montage import Montages
from smartem_lib.store.arrays import Folders

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched)
    thumbnails = Folders(inputs.thumbnails)
    matcher = SectionMatcher(**params.align, workers=workers, series=Series(**params.series))
    matcher.link_all(montages, params.partners, thumbnails, params.folds, outputs.matches)

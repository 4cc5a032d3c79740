from smartem_lib.jobs.job import job
from smartem_lib.config.analysis import Align
from smartem_lib.register.montage import Montages
from smartem_lib.register.regions import place_regions
from smartem_lib.store.arrays import Folders
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    fits = place_regions(
        Montages.open(params.sections, inputs.stitched, inputs.alignment),
        params.overviews,
        Volume.of(inputs.overview),
        Folders(inputs.thumbnails),
        Align(**params.align),
        params.fine_nm,
        outputs.alignment,
        workers,
    )
    write_table(outputs.fits, fits)

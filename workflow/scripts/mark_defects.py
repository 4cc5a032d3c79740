from smartem_lib.jobs.job import job
from smartem_lib.register.montage import Montages
from smartem_lib.restore.defects import mark_defects
from smartem_lib.store.columns import ALIGNMENT
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    quality, fused = load_table(inputs.quality, ALIGNMENT), Volume.of(inputs.fused)
    masks = [params.folds, params.defects]
    mark_defects(montages, quality, fused, masks, params.bad_planes, outputs.inventory, workers)

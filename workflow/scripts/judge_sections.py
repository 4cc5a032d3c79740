from smartem_lib.jobs.job import job
from smartem_lib.config.series import Series
from smartem_lib.register.judge import SectionJudge
from smartem_lib.register.montage import Montages
from smartem_lib.register.quality import unstitched
from smartem_lib.store.arrays import Folders
from smartem_lib.store.columns import SEAMS
from smartem_lib.store.tables import load_table, write_table

with job(snakemake) as (inputs, outputs, params, workers):
    measured, found = SectionJudge(
        Montages.open(params.sections, inputs.stitched),
        Folders(inputs.thumbnails),
        Folders(inputs.matches),
        params.sides,
        Series(**params.series),
        params.painted,
        params.can_retake,
        workers,
        unstitched(load_table(inputs.seams, SEAMS), params.min_matched_share),
    ).judge_all(outputs.masks)
    write_table(outputs.measured, measured)
    write_table(outputs.findings, found)

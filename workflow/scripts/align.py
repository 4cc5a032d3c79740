from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.analysis import Align
from smartem_lib.config.series import Series
from smartem_lib.register.align import align_montages
from smartem_lib.register.findings import explained, read_findings
from smartem_lib.register.montage import Montages
from smartem_lib.store.arrays import Folders
from smartem_lib.store.tables import write_table

with job(snakemake) as (inputs, outputs, params, workers):
    frame, quality = align_montages(
        Montages.open(params.sections, inputs.stitched),
        Folders(inputs.matches),
        params.stack["root"],
        params.folds,
        Align(**params.align),
        params.section_nm,
        params.stack["depth"],
        Path(params.remembered),
        outputs.alignment,
        workers,
        Series(**params.series),
        inputs.masks and Folders(inputs.masks),
    )
    frame.save(outputs.frame)
    found = read_findings(inputs.judged, inputs.order)
    write_table(outputs.quality, explained(quality, inputs.measured, found))

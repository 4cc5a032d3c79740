from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.placements import record_placement
from smartem_lib.core.files import resolved, write_record
from smartem_lib.register.montage import Montages
from smartem_lib.store.ledger import LedgerFolder

with job(snakemake) as (inputs, outputs, params, workers):
    montages = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    files = {key: name and resolved(Path.cwd(), name) for key, name in params.proofreading.items()}
    name = record_placement(LedgerFolder.of(Path.cwd()), montages, **files)
    write_record(outputs.placement, {"placement": name})

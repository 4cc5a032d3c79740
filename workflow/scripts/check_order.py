from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.series import Series
from smartem_lib.register.findings import read_findings
from smartem_lib.register.match import Pictures, SectionMatcher
from smartem_lib.register.montage import Montages
from smartem_lib.register.order import check_order, put_in_order
from smartem_lib.store.arrays import Folders
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import write_table

with job(snakemake) as (inputs, outputs, params, workers):
    pictures = Pictures(Montages.open(params.sections, inputs.stitched), Folders(inputs.thumbnails))
    matcher = SectionMatcher(**params.align, workers=workers, series=Series(**params.series))
    spoiled, matches = read_findings(inputs.judged), Folders(inputs.matches)
    findings, order = check_order(params.sections["z"], spoiled, pictures, matches, matcher)
    if not matcher.series.order:
        findings = put_in_order(findings, order, params.as_imaged, LedgerFolder.of(Path.cwd()))
    write_table(outputs.findings, findings)

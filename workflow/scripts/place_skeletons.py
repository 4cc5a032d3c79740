from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.skeleton_fit import place_skeletons
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    anchorage = Anchorage(LedgerFolder.of(Path.cwd()), Volume.of(inputs.supervoxels))
    nodes = place_skeletons(
        params.skeletons,
        params.unit_nm,
        params.origin_nm,
        anchorage,
        Volume.of(inputs.fused),
        workers,
    )
    write_table(outputs.nodes, nodes)

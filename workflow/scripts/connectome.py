from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.amendments import ACTIONS, Amendments
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.connections import (
    connectome_of,
    synapses_with_partners,
    why_empty,
    write_wiring,
)
from smartem_lib.core.progress import log
from smartem_lib.store.columns import FOUND_SYNAPSES, NEURONS
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import load_table, publish_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    volume, neurons = Volume.of(inputs.supervoxels), load_table(inputs.neurons, NEURONS)
    edits = Anchorage(LedgerFolder.of(Path.cwd()), volume).read(params.edits, *ACTIONS)
    amended = Amendments.of(load_table(inputs.found, FOUND_SYNAPSES), edits, volume)
    found, partners = synapses_with_partners(
        amended, inputs.sites, Assignment(inputs.assignment).of, supervoxels=inputs.nodes
    )
    tables = connectome_of(found, partners, neurons, **params.synapses)
    for name, table in tables._asdict().items():
        publish_table(getattr(outputs, name), table)
    if why := why_empty(tables.synapses, len(tables.autapses), **params.synapses):
        log.warning("%s", why)
    write_wiring(outputs.wiring, tables.connections, neurons)

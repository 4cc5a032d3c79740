from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.sampling import Population, draw_audit
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.readers.edits import POINTS_OF
from smartem_lib.store.columns import NEURONS, SYNAPSES
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    anchorage = Anchorage(LedgerFolder.of(Path.cwd()), Volume.of(inputs.supervoxels))
    population = Population(
        value_digest([file_digest(inputs.found), file_digest(inputs.clusters)])[:8],
        load_table(inputs.synapses, SYNAPSES),
        load_table(inputs.neurons, NEURONS),
        Volume.of(inputs.zones),
        inputs.nodes,
        inputs.edges,
        Assignment(inputs.assignment),
    )
    edits = anchorage.read(params.edits, *POINTS_OF)
    draw_audit(population, edits, params.planes, outputs.sample, outputs.estimates, workers)

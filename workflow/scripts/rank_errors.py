from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.neurons import takes_edits
from smartem_lib.connectome.proofread import decided_pairs, supervoxels_of
from smartem_lib.connectome.queue import Evidence, rank_errors
from smartem_lib.connectome.sampling import Population, draw_audit
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.readers.edits import POINTS_OF
from smartem_lib.store.columns import NEURONS, SYNAPSES
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import load_table, publish_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    assignment, neurons = Assignment(inputs.assignment), load_table(inputs.neurons, NEURONS)
    clusters = Assignment(inputs.clusters) if takes_edits(assignment) else assignment
    volume = Volume.of(inputs.supervoxels)
    actions = POINTS_OF if inputs.synapses else ("merge", "split", "keep")
    edits = Anchorage(LedgerFolder.of(Path.cwd()), volume).read(params.edits, *actions)
    decided = supervoxels_of(decided_pairs(edits), volume)
    evidence = Evidence(inputs.nodes, inputs.edges, inputs.joins, assignment, clusters, decided)
    publish_table(outputs.queue, rank_errors(evidence, neurons, params.planes, workers))
    if inputs.synapses:
        name = value_digest([file_digest(inputs.found), file_digest(inputs.clusters)])[:8]
        synapses, zones = load_table(inputs.synapses, SYNAPSES), Volume.of(inputs.zones)
        graph = inputs.nodes, inputs.edges, assignment
        population = Population(name, synapses, neurons, zones, *graph)
        draw_audit(population, edits, params.planes, outputs.sample, outputs.estimates, workers)

from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.connectome.anchors import Anchorage
from smartem_lib.connectome.neurons import (
    labels_by_hand,
    named,
    relabelled,
    warn_of_unapplied_edits,
)
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.segment.neurons import measure_neurons
from smartem_lib.store.graph import Assignment
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    assignment, traced = Assignment(inputs.assignment), nodes_in_tissue(inputs.skeletons)
    volume = Volume.of(inputs.supervoxels)
    edits = Anchorage(LedgerFolder.of(Path.cwd()), volume).read(params.edits, "name", "kind")
    neurons = measure_neurons(inputs.nodes, assignment, params.planes, params.voxel_nm, workers)
    neurons = named(neurons, assignment, traced, params.min_nodes, outputs.matches)
    write_table(outputs.neurons, relabelled(neurons, labels_by_hand(edits, volume, assignment.of)))
    warn_of_unapplied_edits(assignment, params.edits)

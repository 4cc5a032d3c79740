from smartem_lib.jobs.job import job
from smartem_lib.connectome.neurons import named, warn_of_unapplied_edits
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.segment.neurons import measure_neurons
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import write_table

with job(snakemake) as (inputs, outputs, params, workers):
    assignment, traced = Assignment(inputs.assignment), nodes_in_tissue(inputs.skeletons)
    neurons = measure_neurons(inputs.nodes, assignment, params.planes, params.voxel_nm, workers)
    write_table(
        outputs.neurons, named(neurons, assignment, traced, params.min_nodes, outputs.matches)
    )
    warn_of_unapplied_edits(assignment, params.edits)

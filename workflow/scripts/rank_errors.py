from smartem_lib.jobs.job import job
from smartem_lib.connectome.queue import rank_errors
from smartem_lib.store.columns import NEURONS, SYNAPSES
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table, publish_table

with job(snakemake) as (inputs, outputs, params, workers):
    assignment, neurons = Assignment(inputs.assignment), load_table(inputs.neurons, NEURONS)
    synapses = inputs.synapses and load_table(inputs.synapses, SYNAPSES)
    queue = rank_errors(
        inputs.nodes, inputs.edges, assignment, neurons, synapses, params.planes, workers
    )
    publish_table(outputs.queue, queue)

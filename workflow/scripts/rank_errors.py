from smartem_lib.jobs.job import job
from smartem_lib.connectome.neurons import takes_edits
from smartem_lib.connectome.queue import Evidence, rank_errors
from smartem_lib.store.columns import NEURONS
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table, publish_table

with job(snakemake) as (inputs, outputs, params, workers):
    assignment, neurons = Assignment(inputs.assignment), load_table(inputs.neurons, NEURONS)
    clusters = Assignment(inputs.clusters) if takes_edits(assignment) else assignment
    evidence = Evidence(inputs.nodes, inputs.edges, inputs.joins, assignment, clusters)
    publish_table(outputs.queue, rank_errors(evidence, neurons, params.planes, workers))

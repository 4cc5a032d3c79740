from smartem_lib.jobs.job import job
from smartem_lib.segment.neurons import with_synapse_counts
from smartem_lib.store.columns import NEURONS, SYNAPSES
from smartem_lib.store.tables import load_table, publish_table

with job(snakemake) as (inputs, outputs, params, workers):
    neurons = load_table(inputs.neurons, NEURONS)
    if inputs.synapses:
        neurons = with_synapse_counts(neurons, load_table(inputs.synapses, SYNAPSES))
    publish_table(outputs.neurons, neurons)

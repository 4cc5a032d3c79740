from smartem_lib.jobs.job import job
from smartem_lib.export.annotations import export_annotations
from smartem_lib.segment.neurons import with_synapse_counts
from smartem_lib.store.columns import NEURONS, SYNAPSES
from smartem_lib.store.tables import load_table, publish_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    neurons, frame = load_table(inputs.neurons, NEURONS), Volume.of(inputs.frame)
    synapses = inputs.synapses and load_table(inputs.synapses, SYNAPSES)
    if inputs.synapses:
        neurons = with_synapse_counts(neurons, synapses)
    publish_table(outputs.neurons, neurons)
    export_annotations(neurons, synapses, frame, outputs.properties, outputs.points, workers)

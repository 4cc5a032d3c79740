from smartem_lib.jobs.job import job
from smartem_lib.segment.neurons import paint_neurons
from smartem_lib.store.columns import NEURONS
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    supervoxels, assignment = Volume.of(inputs.supervoxels), Assignment(inputs.assignment)
    largest = int(load_table(inputs.neurons, NEURONS).neuron.max())
    spoiled = Volume.of(inputs.spoiled)
    paint_neurons(
        supervoxels, spoiled, params.planes, assignment, largest, outputs.inventory, workers
    )

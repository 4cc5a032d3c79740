from smartem_lib.jobs.job import job
from smartem_lib.segment.given import given_neurons
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    given, supervoxels = Volume.of(params.given), Volume.of(inputs.supervoxels)
    given_neurons(given, supervoxels, params.planes, outputs.clusters, workers)

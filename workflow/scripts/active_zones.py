from smartem_lib.jobs.job import job
from smartem_lib.connectome.zones import predict_zones
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    fused, spoiled = Volume.of(inputs.fused), Volume.of(inputs.spoiled)
    network = SlabNetwork(params.model, "synapses", [fused], params.context, spoiled)
    tissue = inputs.tissue and Volume.of(inputs.tissue)
    predict_zones(network, tissue, params.planes, outputs.zones, workers)

from smartem_lib.jobs.job import job
from smartem_lib.connectome.synapses import SynapseFinder
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.tables import write_parts, write_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    sides = SlabNetwork(params.model, "partners", [Volume.of(inputs.fused)], params.planes)
    partners = sides, Volume.of(inputs.supervoxels)
    finder = SynapseFinder(Volume.of(inputs.zones), partners=partners, **params.synapses)
    synapses, sites = finder.find(params.planes, workers)
    write_table(outputs.synapses, synapses)
    write_parts(outputs.sites, sites)

from smartem_lib.jobs.job import job
from smartem_lib.connectome.tracings import place_skeletons
from smartem_lib.store.tables import write_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    supervoxels = Volume.of(inputs.supervoxels)
    nodes = place_skeletons(
        supervoxels, params.skeletons, params.unit_nm, params.origin_nm, workers
    )
    write_table(outputs.nodes, nodes)

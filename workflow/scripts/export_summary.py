from smartem_lib.jobs.job import job
from smartem_lib.core.files import write_record
from smartem_lib.report import summary
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import publish_table
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics = Mosaics(**params.sections)
    publish_table(outputs.tiles, tiles := summary.tile_table(mosaics))
    figures = summary.acquisition_figures(tiles, len(mosaics.planes), params.source)
    figures |= summary.registration_figures(inputs.seams, inputs.alignment, inputs.regions)
    figures |= summary.neuron_figures(inputs.neurons)
    if inputs.synapses:
        tables = inputs.synapses, inputs.autapses, inputs.connections
        figures |= summary.connectome_figures(*tables, figures["volume_um3"])
    if inputs.truth:
        neurons = Assignment(inputs.assignment)
        figures |= summary.truth_figures(
            inputs.errors, inputs.truth, neurons, inputs.nodes, params.voxel_nm
        )
    if inputs.skeletons:
        figures |= summary.skeleton_figures(inputs.skeletons, Assignment(inputs.clusters))
    write_record(outputs.summary, figures | {"model_sha256": params.models})

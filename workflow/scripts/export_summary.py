from smartem_lib.jobs.job import job
from smartem_lib.core.files import write_record
from smartem_lib.metrics.sweep import label_overlaps
from smartem_lib.report import summary
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import publish_table
from smartem_lib.store.tiles import Mosaics
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics, neurons = Mosaics(**params.sections), Assignment(inputs.assignment)
    publish_table(outputs.tiles, tiles := summary.tile_table(mosaics))
    figures = summary.acquisition_figures(tiles, len(mosaics.planes), params.source)
    figures |= summary.registration_figures(inputs.seams, inputs.alignment, inputs.regions)
    figures |= summary.scan_figures(mosaics) | summary.neuron_figures(inputs.neurons, inputs.queue)
    if inputs.synapses:
        tables = inputs.synapses, inputs.autapses, inputs.connections
        figures |= summary.connectome_figures(*tables, figures["volume_um3"])
        figures |= summary.audit_figures(inputs.audit)
    if inputs.truth:
        figures |= summary.truth_figures(
            inputs.errors, inputs.truth, neurons, inputs.nodes, params.voxel_nm
        )
    if params.labels:
        labelled = label_overlaps(Volume.of(inputs.supervoxels), params.labels, mosaics.z, workers)
        figures |= summary.label_figures([labelled], neurons)
    if inputs.skeletons:
        figures |= summary.skeleton_figures(inputs.skeletons, Assignment(inputs.clusters))
    write_record(outputs.summary, figures | {"model_sha256": params.models})

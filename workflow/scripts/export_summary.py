from smartem_lib.core.files import write_record
from smartem_lib.jobs.job import job
from smartem_lib.report import summary
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import publish_table, row_count
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics = Mosaics(**params.sections)
    publish_table(outputs.tiles, tiles := summary.tile_table(mosaics))
    figures = summary.acquisition_figures(tiles, len(mosaics.planes), params.source)
    figures |= summary.registration_figures(inputs.seams, inputs.alignment, inputs.regions)
    figures["neurons"] = row_count(inputs.neurons)
    if inputs.synapses:
        figures |= summary.connectome_figures(inputs.synapses, inputs.autapses, inputs.connections)
    if inputs.truth:
        figures |= summary.truth_figures(inputs.errors, inputs.truth, Assignment(inputs.assignment))
    write_record(outputs.summary, figures | {"model_sha256": params.models})

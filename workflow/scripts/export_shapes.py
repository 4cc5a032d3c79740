from smartem_lib.jobs.job import job
from smartem_lib.export.shapes import export_shapes
from smartem_lib.store.columns import NEURONS
from smartem_lib.store.tables import load_table, publish_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    lengths = export_shapes(
        Volume.of(inputs.volume),
        load_table(inputs.neurons, NEURONS),
        params.planes,
        params.export["shapes"],
        params.export["shape_pixel_nm"],
        outputs.meshes,
        outputs.skeletons,
        outputs.swc,
        outputs.ply,
        workers,
    )
    publish_table(outputs.lengths, lengths)

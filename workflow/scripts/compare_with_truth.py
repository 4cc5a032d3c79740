from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.acquisition import Simulation
from smartem_lib.core.files import write_record
from smartem_lib.metrics.truth import compare_with_truth, true_mosaics
from smartem_lib.register.montage import Montages
from smartem_lib.simulate.truth import Truth
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    truth = Truth.of(Simulation(**params.simulator), Path.cwd(), **params.voxel)
    fine = Montages.open(params.sections, inputs.stitched, inputs.alignment)
    aligned = Montages.open(params.overviews, inputs.stitched, inputs.overview_alignment)
    errors = compare_with_truth(
        true_mosaics(truth, params.wafer, fine),
        Volume.of(inputs.supervoxels),
        true_mosaics(truth, params.wafer, aligned) if inputs.overview else [],
        inputs.overview and Volume.of(inputs.overview),
        outputs.overlaps,
        workers,
    )
    write_record(outputs.errors, errors)

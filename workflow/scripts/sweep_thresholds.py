from smartem_lib.jobs.job import job
from smartem_lib.connectome.tracings import nodes_in_tissue
from smartem_lib.metrics.sweep import label_overlaps, sweep_thresholds
from smartem_lib.store.columns import TRUTH
from smartem_lib.store.tables import load_table, publish_table
from smartem_lib.store.volume import Volume

with job(snakemake) as (inputs, outputs, params, workers):
    if params.labels:
        labelled = label_overlaps(
            Volume.of(inputs.supervoxels), params.labels, params.sections["z"], workers
        )
    else:
        labelled = inputs.truth and load_table(inputs.truth, TRUTH)
    traced = nodes_in_tissue(inputs.skeletons)
    tables = inputs.nodes, inputs.edges, inputs.objects, inputs.joins
    publish_table(outputs.sweep, sweep_thresholds(*tables, labelled, traced))

HOMOGENIZED = records("homogenize", plan.usable()) if settings.homogenize.enabled else []


def get_volume_records(wildcards):
    if wildcards.volume == "neurons":
        return rules.export_neurons.output.record
    return OVERVIEWS if wildcards.volume == "overview" else records("render", plan.usable())


rule export_precomputed:
    """A copy of a volume in Neuroglancer's own format."""
    input:
        get_volume_records,
    output:
        "results/precomputed/{volume}/info",
        record="results/work/precomputed_{volume}.json",
    log:
        "results/logs/precomputed_{volume}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="export.precomputed:precomputed_stage",
    script:
        STAGE


rule export_shapes:
    """Meshes and skeletons."""
    input:
        rules.export_neurons.output.record,
    output:
        "results/precomputed/neurons/mesh/info",
        "results/precomputed/neurons/skeletons/info",
        record="results/work/export_shapes.json",
    log:
        "results/logs/export_shapes.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="export.shapes:shapes_stage",
        planes=get_planes,
        settings=plan.settings("export.shapes", "export.shape_pixel_nm"),
    script:
        STAGE


rule export_annotations:
    """Segment properties and synapse annotations for Neuroglancer."""
    input:
        rules.agglomerate.output.record,
        CONNECTOME,
    output:
        "results/precomputed/neurons/properties/info",
        record="results/work/export_annotations.json",
    log:
        "results/logs/export_annotations.log",
    threads: 1
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="export.annotations:annotations_stage",
    script:
        STAGE


rule export_cave:
    """Files for ingest into CAVE's PyChunkedGraph."""
    input:
        rules.agglomerate.output.record,
    output:
        "results/cave/ingest.yaml",
        record="results/work/export_cave.json",
    log:
        "results/logs/export_cave.log",
    threads: get_threads
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="export.cave:cave_stage",
        settings=plan.settings("export.cave_chunk"),
    script:
        STAGE


rule export_catmaid:
    """A volume as a CATMAID tile stack."""
    input:
        get_volume_records,
    output:
        "results/catmaid/{volume}/stack.json",
        record="results/work/catmaid_{volume}.json",
    log:
        "results/logs/catmaid_{volume}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="export.catmaid:catmaid_stage",
    script:
        STAGE


rule compare_with_truth:
    """Only for simulated runs."""
    input:
        records("render", plan.usable()),
    output:
        record="results/work/truth.json",
    log:
        "results/logs/truth.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="evaluate.truth:truth_stage",
        sections=get_usable,
        reference=get_reference,
        settings=plan.settings("simulator.labels"),
    script:
        STAGE


TRUTH = rules.compare_with_truth.output if plan.has_truth else []


rule sweep_thresholds:
    """Score many agglomeration thresholds against labels or skeletons."""
    input:
        rules.score_graph.output.record,
        SKELETONS,
        TRUTH,
    output:
        multiext("results/qc/sweep", ".csv", ".parquet"),
        record="results/work/sweep_thresholds.json",
    log:
        "results/logs/sweep_thresholds.log",
    threads: get_threads
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="evaluate.sweep:sweep_stage",
        z=plan.z,
        has_truth=plan.has_truth,
        labels=or_exit(plan.contents, proofreading.labels),
    script:
        STAGE


rule export_summary:
    """The figures of the run."""
    input:
        rules.seam_table.output,
        rules.align.output,
        rules.agglomerate.output.record,
        CONNECTOME,
        OVERVIEWS,
        TRUTH,
    output:
        "results/summary.json",
        multiext("results/tables/tiles", ".csv", ".parquet"),
        record="results/work/summary.json",
    log:
        "results/logs/summary.log",
    threads: 1
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="export.summary:summary_stage",
        sections=get_sections,
        usable=get_usable,
        has_truth=plan.has_truth,
        homogenizer=plan.model("homogenizer"),
    script:
        STAGE


rule export_report:
    """Pictures of every stage, in one file."""
    input:
        rules.export_summary.output,
        rules.export_neurons.output,
        HOMOGENIZED,
        RESTORED,
    output:
        "results/report.html",
        record="results/work/report.json",
    log:
        "results/logs/report.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="export.report:report_stage",
        sections=get_sections,
        usable=get_usable,
        unfinished=plan.unfinished,
    script:
        STAGE


RESULTS = [
    *rules.export_report.output,
    *rules.export_summary.output,
    *rules.agglomerate.output,
    *rules.export_neurons.output,
    *rules.export_shapes.output,
    *rules.export_annotations.output,
    *CONNECTOME,
    *RESTORED,
    *rules.seam_table.output,
    *rules.create_volumes.output,
    *(rules.create_homogenized.output if HOMOGENIZED else []),
    *expand(rules.export_precomputed.output, volume=settings.export.precomputed),
]

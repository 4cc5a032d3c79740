HOMOGENIZED = records("homogenize", plan.usable()) if settings.homogenize.enabled else []


def get_volume_records(wildcards):
    if wildcards.volume == "neurons":
        return rules.export_neurons.output.record
    return records("render", plan.usable())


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
        settings=plan.settings("simulator.labels"),
    script:
        STAGE


rule export_summary:
    """The figures of the run."""
    input:
        rules.seam_table.output,
        rules.align.output,
        rules.agglomerate.output.record,
        rules.compare_with_truth.output if plan.has_truth else [],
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
        unfinished=plan.unfinished,
    script:
        STAGE


RESULTS = [
    *rules.export_report.output,
    *rules.export_summary.output,
    *rules.agglomerate.output,
    *rules.export_neurons.output,
    *rules.seam_table.output,
    *rules.create_volumes.output,
    *(rules.create_homogenized.output if HOMOGENIZED else []),
    *expand(rules.export_precomputed.output, volume=settings.export.precomputed),
]

# Links reach past the previous section, in case that one is damaged.
LINK_DEPTH = 2


rule region_graph:
    """Measure supervoxels, and how they meet within and across sections."""
    input:
        lambda w: records("render", plan.with_earlier(w.batch, LINK_DEPTH)),
    output:
        record=record("graph"),
    log:
        "results/logs/graph/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="segment.region_graph:graph_stage",
        sections=get_usable,
        earlier=lambda w: plan.earlier(w.batch, LINK_DEPTH),
        z=lambda w: {s: plan.z[s] for s in plan.with_earlier(w.batch, LINK_DEPTH)},
    script:
        STAGE


rule score_graph:
    """Score every edge once, so that a new threshold costs little."""
    input:
        records("graph", plan.usable()),
    output:
        "results/graph/supervoxels.parquet",
        "results/graph/edges.parquet",
        record="results/work/score_graph.json",
    log:
        "results/logs/score_graph.log",
    threads: 1
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="segment.neurons:score_stage",
        sections=get_usable,
    script:
        STAGE


rule agglomerate:
    """Join supervoxels into neurons."""
    input:
        rules.score_graph.output.record,
    output:
        "results/graph/assignment.parquet",
        multiext("results/tables/neurons", ".csv", ".parquet"),
        record="results/work/agglomerate.json",
    log:
        "results/logs/agglomerate.log",
    threads: 1
    resources:
        mem_mb=get_graph_memory,
        runtime=get_runtime,
    params:
        call="segment.neurons:agglomerate_stage",
        settings=plan.settings("agglomerate"),
    script:
        STAGE


rule export_neurons:
    """The volume of neuron ids."""
    input:
        rules.agglomerate.output.record,
    output:
        metadata(["neurons"]),
        record="results/work/export_neurons.json",
    log:
        "results/logs/export_neurons.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="segment.neurons:paint_stage",
        sections=get_usable,
        z=plan.z,
    script:
        STAGE

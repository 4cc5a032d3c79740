proofreading = settings.proofreading


rule region_graph:
    """Measure supervoxels, and how they meet within and across sections."""
    input:
        get_context_records,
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
        planes=get_planes,
        context=get_context,
        model=plan.model("affinities"),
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
        planes=get_planes,
    script:
        STAGE


rule place_skeletons:
    """Find the supervoxel at each node of the traced skeletons."""
    input:
        records("render", plan.usable()),
    output:
        "results/graph/skeletons.parquet",
        record="results/work/place_skeletons.json",
    log:
        "results/logs/place_skeletons.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="connectome.tracings:skeletons_stage",
        files=or_exit(plan.contents, proofreading.skeletons),
        settings=plan.settings("proofreading.skeleton_unit_nm", "proofreading.skeleton_origin_nm"),
    script:
        STAGE


SKELETONS = rules.place_skeletons.output if proofreading.skeletons else []


rule agglomerate:
    """Join supervoxels into neurons, and apply the proofreading."""
    input:
        rules.score_graph.output.record,
        SKELETONS,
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
        edits=or_exit(plan.contents, proofreading.edits),
        settings=plan.settings(
            "agglomerate.method",
            "agglomerate.threshold",
            "proofreading.min_nodes",
            "proofreading.join_by_skeleton",
        ),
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
        planes=get_planes,
    script:
        STAGE

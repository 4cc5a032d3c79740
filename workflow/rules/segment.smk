rule borders:
    """FUSEDEM2B on each fused tile."""
    input:
        record("manifest"),
    output:
        record=record("borders"),
    log:
        "results/logs/borders/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="segment.tiles:borders_stage",
        sections=get_fine,
        model=plan.model("borders"),
        settings=plan.settings("membranes", "borders.views"),
    script:
        STAGE


rule watershed:
    """2D segments of each tile."""
    input:
        rules.borders.output,
    output:
        record=record("watershed"),
    log:
        "results/logs/watershed/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="segment.tiles:watershed_stage",
        sections=get_fine,
        settings=plan.settings("watershed"),
    script:
        STAGE

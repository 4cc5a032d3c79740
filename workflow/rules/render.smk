RENDERED = ["fast", "fused", "dwell", "borders", "depth", "supervoxels"]


rule create_volumes:
    """Empty volumes, which many jobs then fill."""
    input:
        rules.align.output.record,
    output:
        metadata(RENDERED),
        record="results/work/create_volumes.json",
    log:
        "results/logs/create_volumes.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.stack:create_volumes_stage",
        volumes=RENDERED,
        settings=plan.settings("wafer.section_nm", "compute.block_px"),
    script:
        STAGE


rule render:
    """Scans, border maps and supervoxels, all through the same transforms."""
    input:
        rules.create_volumes.output,
        rules.watershed.output,
        PLACED,
    output:
        record=record("render"),
    log:
        "results/logs/render/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="segment.volumes:render_stage",
        sections=get_usable,
        volumes=RENDERED,
    script:
        STAGE


rule create_homogenized:
    """Apart from the others, so that switching it on or off leaves them alone."""
    input:
        rules.align.output.record,
    output:
        metadata(["homogenized"]),
        record="results/work/create_homogenized.json",
    log:
        "results/logs/create_homogenized.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.stack:create_volumes_stage",
        volumes=["homogenized"],
        settings=plan.settings("wafer.section_nm", "compute.block_px"),
    script:
        STAGE


rule homogenize:
    """IMAGEHOMOGENIZER on each fused tile, rendered like the scans."""
    input:
        rules.create_homogenized.output,
        PLACED,
    output:
        record=record("homogenize"),
    log:
        "results/logs/homogenize/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="restore.homogenize:homogenize_stage",
        sections=get_usable,
        model=plan.model("homogenizer"),
    script:
        STAGE

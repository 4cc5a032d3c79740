# Only multi-resolution projects use these rules.


rule create_overview:
    """The empty volume of the overviews."""
    input:
        rules.align.output.record,
    output:
        metadata(["overview"]),
        record="results/work/create_overview.json",
    log:
        "results/logs/create_overview.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.stack:create_volumes_stage",
        volumes=["overview"],
        settings=plan.settings("wafer.section_nm", "compute.block_px"),
    script:
        STAGE


rule render_overview:
    """The aligned overviews, which are the frame of reference."""
    input:
        rules.create_overview.output,
    output:
        record=record("render_overview"),
    log:
        "results/logs/render_overview/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.regions:render_overview_stage",
        sections=get_reference,
    script:
        STAGE


rule place_regions:
    """Register each fine region to its overview, or to the nearest one."""
    input:
        record("overview"),
        lambda w: records(
            "render_overview", with_partners(plan.nearest_overviews(w.batch, MATCH_DEPTH))
        ),
    output:
        record=record("regions"),
    log:
        "results/logs/regions/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.regions:regions_stage",
        sections=get_usable,
        partners=lambda w: plan.nearest_overviews(w.batch, MATCH_DEPTH),
    script:
        STAGE


PLACED = rules.place_regions.output if plan.is_multiresolution else []
OVERVIEWS = records("render_overview", plan.reference()) if plan.is_multiresolution else []

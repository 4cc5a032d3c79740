# A section that cannot be matched is bridged by trying this many nearer the root.
MATCH_DEPTH = 3
FOLD_MASKS = or_exit(plan.contents, settings.align.fold_masks)


rule stitch_tiles:
    """Match the seams of each section and place its tiles."""
    input:
        record("manifest"),
    output:
        record=record("stitch"),
    log:
        "results/logs/stitch/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.stitch:stitch_stage",
        sections=get_sections,
        settings=plan.settings("stitch", "membranes"),
    script:
        STAGE


rule seam_table:
    """One row for each pair of neighbouring tiles."""
    input:
        records("stitch", plan.sections()),
    output:
        "results/qc/seams.csv",
        record="results/work/seams.json",
    log:
        "results/logs/seams.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="export.summary:seams_stage",
        sections=get_sections,
    script:
        STAGE


rule montage:
    """Each stitched section at full resolution."""
    input:
        rules.stitch_tiles.output,
    output:
        record=record("montage"),
    log:
        "results/logs/montage/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.montage:montage_stage",
        sections=get_sections,
        settings=plan.settings("compute.block_px"),
    script:
        STAGE


rule overview:
    """Each stitched section at the resolution of the alignment."""
    input:
        rules.stitch_tiles.output,
    output:
        record=record("overview"),
    log:
        "results/logs/overview/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.montage:overview_stage",
        sections=get_sections,
        settings=plan.settings("align.pixel_nm"),
    script:
        STAGE


rule match_sections:
    """Match each section to one nearer the root."""
    input:
        lambda w: records("overview", with_partners(plan.partners(w.batch, MATCH_DEPTH))),
    output:
        record=record("match"),
    log:
        "results/logs/match/{batch}.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.match:match_stage",
        sections=get_reference,
        partners=lambda w: plan.partners(w.batch, MATCH_DEPTH),
        folds=FOLD_MASKS,
        settings=plan.settings("align.mesh_nm", "align.min_confidence"),
    script:
        STAGE


rule align:
    """Relax the stack, and fix the volume frame."""
    input:
        records("match", plan.reference()),
    output:
        "results/qc/alignment.csv",
        record="results/work/align.json",
    log:
        "results/logs/align.log",
    threads: 1
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="register.align:align_stage",
        sections=get_reference,
        root=plan.root,
        last_z=max(plan.planes(), default=0),
        settings=plan.settings("align"),
    script:
        STAGE

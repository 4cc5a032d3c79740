rule thumbnails:
    """Draw a thumbnail of each stitched section, at the resolution of the alignment."""
    input:
        stitched=output_of.stitch_tiles.stitched,
    output:
        thumbnails=directory("results/work/thumbnails/{batch}"),
    log:
        "results/logs/thumbnails/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=40),
    params:
        sections=get_sections(ALL),
        size=keys("align", "pixel_nm") | {"overview_nm": plan.acquisition.overview_nm},
    script:
        "../scripts/thumbnails.py"


rule match_sections:
    """Match each section to the nearest one before it that is sound, and to the next."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched, WITH_PARTNERS),
        thumbnails=gather(output_of.thumbnails.thumbnails, WITH_PARTNERS),
    output:
        matches=directory("results/work/matches/{batch}"),
    log:
        "results/logs/match_sections/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=25, serial_ns_per_px=3),
    params:
        sections=get_sections(ALIGNED),
        partners=of_job(Scope.partners),
        folds=get_file(config["align"]["fold_masks"]),
        align=keys("align", "mesh_nm", "min_confidence"),
        series=CORRECTIONS,
    script:
        "../scripts/match_sections.py"


rule judge_sections:
    """Mask what is spoiled in each section, by comparing it with those around it."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched, WITH_SIDES),
        thumbnails=gather(output_of.thumbnails.thumbnails, WITH_SIDES),
        matches=gather(output_of.match_sections.matches, WITH_SIDES),
        seams=output_of.stitch_tiles.seams,
    output:
        masks=directory("results/qc/masks/{batch}"),
        measured="results/work/judged/{batch}.parquet",
        findings="results/work/findings/{batch}.parquet",
    log:
        "results/logs/judge_sections/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=20, serial_ns_per_px=2, bytes_per_px=0.3),
    params:
        sections=get_sections(ALIGNED),
        sides=of_job(Scope.sides),
        series=CORRECTIONS,
        painted=get_file(config["series"]["sound_masks"]),
        min_matched_share=config["stitch"]["min_matched_share"],
        can_retake=bool(plan.mosaics),
    script:
        "../scripts/judge_sections.py"


rule check_order:
    """Find sections that were imaged twice. If some are out of order, start again in the right one."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched, ALIGNED),
        thumbnails=gather(output_of.thumbnails.thumbnails, ALIGNED),
        matches=gather(output_of.match_sections.matches, ALIGNED),
        judged=only_if(IS_JUDGED, gather(output_of.judge_sections.findings, ALIGNED)),
    output:
        findings="results/work/order.parquet",
    log:
        "results/logs/check_order.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=5, serial_ns_per_px=1),
    params:
        sections=get_sections(ALIGNED),
        align=keys("align", "mesh_nm", "min_confidence"),
        series=keys("series", "corrections", "except_in", "order", "repeats"),
        as_imaged=lambda wildcards: sorted(get_scope().reference(), key=get_scope().imaged_z.get),
    script:
        "../scripts/check_order.py"


rule align:
    """Relax the stack of sections elastically, and fix the volume's frame."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched, ALIGNED),
        matches=gather(output_of.match_sections.matches, ALIGNED),
        masks=only_if(IS_JUDGED, gather(output_of.judge_sections.masks, ALIGNED)),
        measured=only_if(IS_JUDGED, gather(output_of.judge_sections.measured, ALIGNED)),
        judged=only_if(IS_JUDGED, gather(output_of.judge_sections.findings, ALIGNED)),
        order=only_if(settings.series.applies("order"), [output_of.check_order.findings]),
    output:
        alignment=directory("results/work/alignment"),
        frame="results/work/frame.json",
        quality=report("results/qc/alignment.csv", "../report/alignment.rst", category="Quality"),
    log:
        "results/logs/align.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(
            serial_ns_per_px=2, bytes_per_px=0.08, most_sections=config["align"]["window_sections"]
        ),
    params:
        sections=get_sections(ALIGNED),
        stack=lambda wildcards: {"root": get_scope().root, "depth": get_scope().depth()},
        folds=get_file(config["align"]["fold_masks"]),
        align=config["align"],
        series=CORRECTIONS,
        section_nm=config["wafer"]["section_nm"],
        # No output, because Snakemake would delete it just before align.keep_placed needs it.
        remembered=lambda wildcards: "results/work/poses",
    script:
        "../scripts/align.py"

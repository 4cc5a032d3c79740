rule overview:
    """Draw a thumbnail of each stitched section, at the resolution of the alignment."""
    input:
        stitched=rules.stitch_tiles.output.stitched,
    output:
        thumbnails=directory("results/work/thumbnails/{batch}"),
    log:
        "results/logs/overview/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=40),
    params:
        sections=get_sections(ALL),
        size=keys("align", "pixel_nm") | {"overview_nm": plan.acquisition.overview_nm},
    script:
        "../scripts/overview.py"


rule match_sections:
    """Match each section to the nearest one before it that is sound, and to the next."""
    input:
        stitched=gather(rules.stitch_tiles.output.stitched, WITH_PARTNERS),
        thumbnails=gather(rules.overview.output.thumbnails, WITH_PARTNERS),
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
        stitched=gather(rules.stitch_tiles.output.stitched, WITH_SIDES),
        thumbnails=gather(rules.overview.output.thumbnails, WITH_SIDES),
        matches=gather(rules.match_sections.output.matches, WITH_SIDES),
        seams=rules.stitch_tiles.output.seams,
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
        stitched=gather(rules.stitch_tiles.output.stitched, ALIGNED),
        thumbnails=gather(rules.overview.output.thumbnails, ALIGNED),
        matches=gather(rules.match_sections.output.matches, ALIGNED),
        judged=only_if(IS_JUDGED, gather(rules.judge_sections.output.findings, ALIGNED)),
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
        stitched=gather(rules.stitch_tiles.output.stitched, ALIGNED),
        matches=gather(rules.match_sections.output.matches, ALIGNED),
        masks=only_if(IS_JUDGED, gather(rules.judge_sections.output.masks, ALIGNED)),
        measured=only_if(IS_JUDGED, gather(rules.judge_sections.output.measured, ALIGNED)),
        judged=only_if(IS_JUDGED, gather(rules.judge_sections.output.findings, ALIGNED)),
        order=only_if(settings.series.applies("order"), [rules.check_order.output.findings]),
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


rule create_overview:
    """Make the empty volume of the overviews, in a project with regions."""
    input:
        frame=rules.align.output.frame,
    output:
        overview="results/volumes/overview.ome.zarr/zarr.json",
    log:
        "results/logs/create_overview.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        grid=get_grid,
        batches=get_planes_by_batch(ALIGNED),
    script:
        "../scripts/create_volumes.py"


rule render_overview:
    """Render the aligned overviews, which are the regions' frame of reference."""
    input:
        unpack(get_placement(ALIGNED)),
        volume=unless_placed(rules.create_overview.output.overview),
    output:
        overview="results/volumes/overview.ome.zarr/inventory/{batch}.json",
    log:
        "results/logs/render_overview/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=200),
    params:
        sections=get_sections(ALIGNED),
        placed_with=get_placed_with,
    script:
        "../scripts/render_overview.py"


rule place_regions:
    """Find each fine region in its overview, or in the nearest one."""
    input:
        stitched=rules.stitch_tiles.output.stitched,
        thumbnails=rules.overview.output.thumbnails,
        alignment=unless_placed(rules.align.output.alignment),
        overview=gather(rules.render_overview.output.overview, OVERVIEWS_NEAR),
    output:
        alignment=directory("results/work/regions/{batch}"),
        fits="results/work/region_fits/{batch}.parquet",
    log:
        "results/logs/place_regions/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=200),
    params:
        sections=get_sections(USABLE),
        overviews=of_job(Scope.nearest_overviews),
        align=keys("align", "mesh_nm", "min_confidence"),
        fine_nm=config["imaging"]["pixel_nm"],
    script:
        "../scripts/place_regions.py"


rule region_table:
    """List how well each region fits its overview."""
    input:
        fits=gather(rules.place_regions.output.fits),
    output:
        regions=report("results/qc/regions.csv", "../report/regions.rst", category="Quality"),
    log:
        "results/logs/region_table.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    script:
        "../scripts/region_table.py"

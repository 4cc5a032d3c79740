rule compare_with_truth:
    """Score a simulated run against what the simulator knows."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched, ALL),
        alignment=get_alignment,
        overview_alignment=output_of.align.alignment,
        supervoxels=gather(output_of.render.supervoxels),
        overview=only_if(HAS_REGIONS, gather(output_of.render_overview.overview, ALIGNED)),
    output:
        overlaps="results/graph/truth.parquet",
        errors="results/qc/truth.json",
    log:
        "results/logs/compare_with_truth.log",
    priority: SOON
    conda:
        "../envs/smartem.yaml"
    threads: get_few_threads
    resources:
        **request(ns_per_px=80),
    params:
        sections=get_sections(USABLE),
        overviews=get_sections(ALIGNED),
        wafer=plan.mosaics,
        simulator=config["simulator"],
        voxel=keys("imaging", "pixel_nm") | keys("wafer", "section_nm"),
    script:
        "../scripts/compare_with_truth.py"


rule sweep_thresholds:
    """Score many agglomeration thresholds against labels or skeletons."""
    input:
        nodes=output_of.score_graph.supervoxels,
        edges=output_of.score_graph.edges,
        objects=only_if(BY_AFFINITIES, output_of.score_joins.objects),
        joins=only_if(BY_AFFINITIES, output_of.score_joins.joins),
        supervoxels=gather(output_of.render.supervoxels),
        skeletons=only_if(HAS_SKELETONS, output_of.place_skeletons.nodes),
        truth=only_if(HAS_TRUTH, output_of.compare_with_truth.overlaps),
    output:
        sweep="results/qc/sweep.parquet",
        sweep_csv="results/qc/sweep.csv",
    log:
        "results/logs/sweep_thresholds.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(serial_ns_per_px=50, bytes_per_px=0.6),
    params:
        sections=get_sections(ALL),
        labels=get_file(config["proofreading"]["labels"]),
    script:
        "../scripts/sweep_thresholds.py"

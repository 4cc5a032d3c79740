rule render_overview:
    """Render the aligned overviews, which are the regions' frame of reference."""
    input:
        unpack(get_placement(ALIGNED)),
        volume=unless_placed(output_of.create_overview.overview),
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
        stitched=output_of.stitch_tiles.stitched,
        thumbnails=output_of.thumbnails.thumbnails,
        alignment=unless_placed(output_of.align.alignment),
        overview=gather(output_of.render_overview.overview, OVERVIEWS_NEAR),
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
        fits=gather(output_of.place_regions.fits),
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

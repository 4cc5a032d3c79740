rule homogenize:
    """Make the fused images look like a slow scan, for viewing."""
    input:
        fused=output_of.render.fused,
        stitched=output_of.stitch_tiles.stitched,
        dwell=output_of.render.dwell,
        volume=unless_placed(output_of.create_homogenized.homogenized),
    output:
        homogenized="results/volumes/homogenized.ome.zarr/inventory/{batch}.json",
    log:
        "results/logs/homogenize/{batch}.log",
    priority: LATER
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=120, network=True),
    params:
        sections=get_sections(USABLE),
        model=get_model("homogenizer"),
    script:
        "../scripts/homogenize.py"

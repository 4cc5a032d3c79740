rule create_homogenized:
    """Make the empty volume that the jobs of `homogenize` fill."""
    input:
        frame=rules.align.output.frame,
    output:
        homogenized="results/volumes/homogenized.ome.zarr/zarr.json",
    log:
        "results/logs/create_homogenized.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        grid=get_grid,
        batches=get_planes_by_batch(USABLE),
    script:
        "../scripts/create_volumes.py"


rule homogenize:
    """Make the fused images look like a slow scan, for viewing."""
    input:
        fused=rules.render.output.fused,
        stitched=rules.stitch_tiles.output.stitched,
        dwell=rules.render.output.dwell,
        volume=unless_placed(rules.create_homogenized.output.homogenized),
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

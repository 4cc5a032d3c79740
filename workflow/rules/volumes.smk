rule create_volumes:
    """Make empty volumes in the aligned frame, for many jobs to fill."""
    input:
        frame=output_of.align.frame,
    output:
        fused=f"results/volumes/{FUSED}.ome.zarr/zarr.json",
        dwell="results/volumes/dwell.ome.zarr/zarr.json",
        borders="results/volumes/borders.ome.zarr/zarr.json",
        supervoxels="results/volumes/supervoxels.ome.zarr/zarr.json",
        spoiled="results/volumes/spoiled.ome.zarr/zarr.json",
    log:
        "results/logs/create_volumes.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        grid=get_grid,
        batches=get_planes_by_batch(USABLE),
    script:
        "../scripts/create_volumes.py"


# Each optional stage has its own, so that switching it on leaves the others as they are.
use rule create_volumes as create_extras with:
    output:
        fast="results/volumes/fast.ome.zarr/zarr.json",
        depth="results/volumes/depth.ome.zarr/zarr.json",
    log:
        "results/logs/create_extras.log",


use rule create_volumes as create_homogenized with:
    output:
        homogenized="results/volumes/homogenized.ome.zarr/zarr.json",
    log:
        "results/logs/create_homogenized.log",


use rule create_volumes as create_zones with:
    output:
        zones="results/volumes/zones.ome.zarr/zarr.json",
    log:
        "results/logs/create_zones.log",
    params:
        grid=get_grid,
        batches=get_planes_by_batch(USABLE, "synapses"),


use rule create_volumes as create_overview with:
    output:
        overview="results/volumes/overview.ome.zarr/zarr.json",
    log:
        "results/logs/create_overview.log",
    params:
        grid=get_grid,
        batches=get_planes_by_batch(ALIGNED),

RESTORE = config["restore"]
TRANSFORMER_MB = 0 if RESTORE["network"] == "unet" else 2500
# For each voxel of the input, as `benchmarks.isotropic` measured it.
ISOTROPIC_NS = {"unet": 10_000, "small-transformer": 46_000, "paper-transformer": 333_000}


rule mark_defects:
    """Mark what inpainting replaces: lost sections, flagged tiles and masked defects."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched),
        alignment=get_alignment,
        quality=output_of.align.quality,
        fused=gather(output_of.render.fused),
    output:
        inventory="results/volumes/defects.ome.zarr/inventory/z0000.json",
        metadata="results/volumes/defects.ome.zarr/zarr.json",
    log:
        "results/logs/mark_defects.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=200),
    params:
        sections=get_sections(USABLE),
        folds=get_file(config["align"]["fold_masks"]),
        defects=get_file(RESTORE["defect_masks"]),
        # With regions, a plane may be empty on purpose.
        bad_planes=lambda wildcards: get_scope().bad_planes() if HAS_REGIONS else None,
    script:
        "../scripts/mark_defects.py"


rule tune_restorers:
    """Let the restoring networks learn from the volume itself."""
    input:
        fused=gather(output_of.render.fused),
        defects=only_if(RESTORE["inpaint"], output_of.mark_defects.inventory),
    output:
        inpainting=only_if(RESTORE["inpaint"], "results/models/inpainting.safetensors"),
        isotropic=only_if(RESTORE["isotropic"], "results/models/isotropic.safetensors"),
    log:
        "results/logs/tune_restorers.log",
    conda:
        "../envs/smartem.yaml"
    threads: 4
    resources:
        **request(
            serial_ns_per_px=0, worker_mb=TRANSFORMER_MB, extra_minutes=10 + 2 * RESTORE["minutes"]
        ),
    params:
        starts=lambda wildcards: {role: plan.models.get(role) for role in settings.restore.roles},
        restore=keys("restore", "network", "minutes"),
    script:
        "../scripts/tune_restorers.py"


rule inpaint:
    """Copy the fused volume with its defects filled in, and keep the mask of those."""
    input:
        fused=gather(output_of.render.fused),
        defects=output_of.mark_defects.inventory,
        model=output_of.tune_restorers.inpainting,
    output:
        repaired="results/volumes/repaired.ome.zarr/inventory/z0000.json",
        repaired_metadata="results/volumes/repaired.ome.zarr/zarr.json",
        synthesized="results/volumes/synthesized.ome.zarr/inventory/z0000.json",
        synthesized_metadata="results/volumes/synthesized.ome.zarr/zarr.json",
    log:
        "results/logs/inpaint.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=200, worker_mb=TRANSFORMER_MB),
    script:
        "../scripts/inpaint.py"


rule isotropic:
    """Make up sections as thin as the pixels are wide."""
    input:
        volume=(
            output_of.inpaint.repaired if RESTORE["inpaint"] else gather(output_of.render.fused)
        ),
        model=output_of.tune_restorers.isotropic,
    output:
        isotropic="results/volumes/isotropic.ome.zarr/inventory/z0000.json",
        isotropic_metadata="results/volumes/isotropic.ome.zarr/zarr.json",
        uncertainty=only_if(
            RESTORE["ensemble"], "results/volumes/uncertainty.ome.zarr/inventory/z0000.json"
        ),
        uncertainty_metadata=only_if(
            RESTORE["ensemble"], "results/volumes/uncertainty.ome.zarr/zarr.json"
        ),
    log:
        "results/logs/isotropic.log",
    conda:
        "../envs/smartem.yaml"
    threads: config["compute"]["max_workers"]
    resources:
        **request(
            ns_per_px=ISOTROPIC_NS[RESTORE["network"]] * (4 if RESTORE["ensemble"] else 1),
            worker_mb=TRANSFORMER_MB,
            extra_minutes=390,
        ),
    params:
        ensemble=RESTORE["ensemble"],
    script:
        "../scripts/isotropic.py"

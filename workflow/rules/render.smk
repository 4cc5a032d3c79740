rule render:
    """Join segments across seams, and resample every layer once into the aligned stack."""
    input:
        unpack(get_placement(USABLE)),
        borders=output_of.borders.borders,
        segments=output_of.watershed.segments,
        masks=only_if(IS_MASKED, unless_placed(output_of.judge_sections.masks)),
        volumes=unless_placed(output_of.create_volumes),
    output:
        fused=f"results/volumes/{FUSED}.ome.zarr/inventory/{{batch}}.json",
        dwell="results/volumes/dwell.ome.zarr/inventory/{batch}.json",
        borders="results/volumes/borders.ome.zarr/inventory/{batch}.json",
        supervoxels="results/volumes/supervoxels.ome.zarr/inventory/{batch}.json",
        spoiled="results/volumes/spoiled.ome.zarr/inventory/{batch}.json",
    log:
        "results/logs/render/{batch}.log",
    priority: NEXT
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=170, serial_ns_per_px=5, bytes_per_px=0.3),
    params:
        sections=get_sections(USABLE),
        placed_with=get_placed_with,
        mask=get_given("mask"),
    script:
        "../scripts/render.py"


rule record_placement:
    """Note in ledger/ where each tile now lies, and what was proofread before it lay there."""
    input:
        stitched=gather(output_of.stitch_tiles.stitched),
        alignment=get_alignment,
        # Until the new volume can be seen, edits are made in the old one.
        supervoxels=gather(output_of.render.supervoxels),
    output:
        placement="results/work/placement.json",
    log:
        "results/logs/record_placement.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        sections=get_sections(USABLE),
        proofreading=keys("proofreading", "edits", "skeletons"),
    script:
        "../scripts/record_placement.py"


rule render_extras:
    """Resample the first scans and the cells' depth too. A large project does so only if asked."""
    input:
        unpack(get_placement(USABLE)),
        borders=output_of.borders.borders,
        volumes=unless_placed(output_of.create_extras),
    output:
        fast="results/volumes/fast.ome.zarr/inventory/{batch}.json",
        depth="results/volumes/depth.ome.zarr/inventory/{batch}.json",
    log:
        "results/logs/render_extras/{batch}.log",
    priority: LATER
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=100),
    params:
        sections=get_sections(USABLE),
        placed_with=get_placed_with,
        mask=get_given("mask"),
    script:
        "../scripts/render_extras.py"

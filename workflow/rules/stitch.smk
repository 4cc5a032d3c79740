rule stitch_tiles:
    """Match the seams of each section, and place its tiles."""
    input:
        manifest=output_of.collect_sections.manifest,
    output:
        stitched=directory("results/work/stitched/{batch}"),
        seams="results/work/seams/{batch}.parquet",
    log:
        "results/logs/stitch_tiles/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=160, serial_ns_per_px=20, bytes_per_px=0.5),
    params:
        sections=get_sections(ALL),
        stitch=config["stitch"],
    script:
        "../scripts/stitch_tiles.py"


rule seam_table:
    """List every seam, and stop if no section could be stitched."""
    input:
        seams=gather(output_of.stitch_tiles.seams, ALL),
    output:
        seams=report("results/qc/seams.csv", "../report/seams.rst", category="Quality"),
    log:
        "results/logs/seam_table.log",
    conda:
        "../envs/smartem.yaml"
    resources:
        **request(serial_ns_per_px=0.2),
    params:
        required=lambda wildcards: sorted({*get_scope().usable(), *get_scope().reference()}),
        stitch=keys("stitch", "min_matched_share"),
    script:
        "../scripts/seam_table.py"


rule montage:
    """Draw each stitched section at full resolution, in results/montages."""
    input:
        stitched=output_of.stitch_tiles.stitched,
    output:
        inventory="results/montages/inventory/{batch}.json",
    log:
        "results/logs/montage/{batch}.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=60),
    params:
        sections=get_sections(ALL),
        grid=keys("wafer", "section_nm") | keys("compute", "block_px"),
    script:
        "../scripts/montage.py"

rule borders_across:
    """Predict the cell borders from the two sides of an aligned stack of thin sections."""
    input:
        manifests=gather(output_of.collect_sections.manifest, FINE),
    output:
        across=directory("results/work/across"),
    log:
        "results/logs/borders_across.log",
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=1200, section_bytes_per_px=200, network=True),
    params:
        sections=get_sections(FINE),
        model=get_model("borders"),
        section_nm=config["wafer"]["section_nm"],
    script:
        "../scripts/borders_across.py"


rule borders:
    """Predict the cell borders in each tile, fused from its scans."""
    input:
        manifest=output_of.collect_sections.manifest,
        across=only_if(IS_ISOTROPIC, output_of.borders_across.across),
    output:
        borders=directory("results/work/borders/{batch}"),
    log:
        "results/logs/borders/{batch}.log",
    priority: FIRST
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=120, network=True),
    params:
        sections=get_sections(FINE),
        model=get_model("borders"),
        borders=keys("borders", "views"),
    script:
        "../scripts/borders.py"


rule watershed:
    """Cut each tile into 2D segments along its borders."""
    input:
        borders=output_of.borders.borders,
    output:
        segments=directory("results/work/segments/{batch}"),
    log:
        "results/logs/watershed/{batch}.log",
    priority: FIRST
    conda:
        "../envs/smartem.yaml"
    threads: get_threads
    resources:
        **request(ns_per_px=95),
    params:
        sections=get_sections(FINE),
        watershed=config["watershed"],
    script:
        "../scripts/watershed.py"

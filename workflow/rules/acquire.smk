# Snakemake deletes a rule's outputs before it runs it again, so raw/ is never one. The output is a
# manifest of the scans. Only a target that may image turns these two orders round. Each pair
# shares its script and params, so that a change from one rule to the other reruns nothing.
ruleorder: collect_sections > acquire_sections
ruleorder: collect_fields > acquire_fields


rule acquire_sections:
    """Scan each tile, rescan where it matters, and commit it to raw/."""
    output:
        manifest="results/work/sections/{batch}.json",
    log:
        "results/logs/acquire_sections/{batch}.log",
    # The microscope never waits for a core, and takes the sections in order.
    priority: lambda wildcards: 200_000 - int(wildcards.batch[1:])
    localrule: True
    conda:
        "../envs/smartem.yaml"
    resources:
        microscope=lambda wildcards: int(this_run.may_image("sections")),
        mem_mb=request()["mem_mb"],
    params:
        sections=get_scanned,
        scans=get_scans,
    script:
        "../scripts/sections.py"


rule collect_sections:
    """List the sections that raw/ holds."""
    output:
        manifest="results/work/sections/{batch}.json",
    log:
        "results/logs/collect_sections/{batch}.log",
    localrule: True
    conda:
        "../envs/smartem.yaml"
    params:
        sections=get_scanned,
        scans=get_scans,
    script:
        "../scripts/sections.py"


rule acquire_fields:
    """Scan random fields at many dwell times."""
    output:
        manifest="results/work/fields.json",
    log:
        "results/logs/acquire_fields.log",
    localrule: True
    conda:
        "../envs/smartem.yaml"
    resources:
        microscope=lambda wildcards: int(this_run.may_image("fields")),
    params:
        membranes=config["membranes"],
        taken_with=keys("calibration", "fields", "dwells_ns", "seed"),
    script:
        "../scripts/fields.py"


rule collect_fields:
    """List the calibration fields in raw/, and write a picture of each to draw labels on."""
    output:
        manifest="results/work/fields.json",
    log:
        "results/logs/collect_fields.log",
    localrule: True
    conda:
        "../envs/smartem.yaml"
    params:
        membranes=config["membranes"],
        taken_with=keys("calibration", "fields", "dwells_ns", "seed"),
    script:
        "../scripts/fields.py"

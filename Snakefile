from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/acquire.smk"
include: "workflow/rules/segment.smk"
include: "workflow/rules/register.smk"
include: "workflow/rules/regions.smk"
include: "workflow/rules/render.smk"
include: "workflow/rules/agglomerate.smk"
include: "workflow/rules/connectome.smk"
include: "workflow/rules/restore.smk"
include: "workflow/rules/export.smk"
include: "workflow/rules/learn.smk"


localrules:
    all,
    acquire,
    analysis,
    stitch,
    sweep,
    cave,
    catmaid,
    calibration_fields,
    train,
    calibrate,


rule all:
    """Image what is missing, and analyse everything."""
    default_target: True
    input:
        RESULTS,


rule acquire:
    """Image what is missing."""
    input:
        records("manifest", plan.sections()),


rule analysis:
    """Analyse the sections that are finished in raw/. This never reaches the microscope."""
    input:
        RESULTS,


rule stitch:
    """Stop after stitching, with a montage of each section."""
    input:
        rules.seam_table.output,
        records("montage", plan.sections()),


rule sweep:
    """Find the best agglomeration threshold, against labels or skeletons."""
    input:
        rules.sweep_thresholds.output,


rule cave:
    """Export for proofreading in CAVE."""
    input:
        rules.export_cave.output,


rule catmaid:
    """Export the images for tracing in CATMAID."""
    input:
        expand(rules.export_catmaid.output, volume=["fused", *["overview"] * bool(OVERVIEWS)]),


rule calibration_fields:
    """Scan fields at many dwell times, for training and calibration."""
    input:
        "results/work/fields.json",


rule train:
    """Train every model on the calibration fields."""
    input:
        expand("models/{model}.safetensors", model=CHAIN),


rule calibrate:
    """Find the best imaging settings for this tissue."""
    input:
        rules.try_schedules.output,

training = settings.training
TEACHER = ["slowem2b"] if training.labels else []
BORDER_MODELS = ["fusedem2b", "decision"]

# For each model: those that it learns from, and the files and settings that are its alone.
CHAIN = {
    "em2b": (TEACHER, training.teacher, []),
    "fastem2b": (TEACHER, training.teacher, ["imaging.scan_dwell_ns"]),
    "fusedem2b": (TEACHER, training.teacher, []),
    "decision": (TEACHER, training.teacher, []),
    "errnet": (BORDER_MODELS, training.error_examples, ["training.examples", "watershed"]),
    "gain": (BORDER_MODELS, None, ["training.examples", "watershed"]),
    "homogenizer": ([], None, []),
    "emexclude": (TEACHER, training.exclude_masks or training.teacher, []),
}
if training.labels:
    CHAIN["slowem2b"] = ([], training.labels, [])
if training.include_masks:
    CHAIN["eminclude"] = ([], training.include_masks, [])
SHARED = ["training.start_from", "training.steps", "training.clahe", "training.seed"]


rule:
    name:
        "acquire_fields" if plan.may_image else "collect_fields"
    output:
        record="results/work/fields.json",
    log:
        "results/logs/fields.log",
    localrule: True
    threads: 1
    resources:
        microscope=int(plan.may_image),
        mem_mb=get_memory,
    params:
        call="acquire.fields:fields_stage",
        settings=plan.settings(
            "calibration.fields", "calibration.dwells_ns", "calibration.seed", "membranes"
        ),
    script:
        STAGE


rule train_model:
    """One link of the paper's training chain. A killed job resumes from its checkpoint."""
    input:
        "results/work/fields.json",
        lambda w: expand("models/{model}.safetensors", model=CHAIN[w.model][0]),
    output:
        "models/{model}.safetensors",
        record="models/{model}.json",
    log:
        "results/logs/train/{model}.log",
    wildcard_constraints:
        model="|".join(CHAIN),
    threads: 4
    resources:
        mem_mb=plan.fields_memory_mb(),
        runtime=30 + training.steps // 50 + training.examples // 10,
    params:
        call="train.chain:train_stage",
        needs=lambda w: CHAIN[w.model][0],
        files=lambda w: or_exit(plan.contents, CHAIN[w.model][1]),
        settings=lambda w: plan.settings(*SHARED, *CHAIN[w.model][2]),
    script:
        STAGE


rule try_schedules:
    """Replay uniform and smart schedules on the calibration fields, and choose settings."""
    input:
        "results/work/fields.json",
    output:
        "results/calibration/calibration.json",
        "results/calibration/report.html",
        record="results/work/calibrate.json",
    log:
        "results/logs/calibrate.log",
    threads: min(-(-settings.calibration.fields // 4), settings.compute.max_workers)
    resources:
        mem_mb=lambda w, threads: plan.fields_memory_mb() + plan.memory_mb(threads),
        runtime=240,
    params:
        call="export.calibration:calibrate_stage",
        models=[plan.model(name) for name in ("borders", *sorted(DECIDING_MODELS))],
        settings=plan.settings(
            "calibration", "imaging", "watershed", "microscope.overheads", "wafer.section_nm"
        ),
    script:
        STAGE

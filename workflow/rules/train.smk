rule train_model:
    """Train one network of the paper's chain on the calibration fields."""
    input:
        fields=output_of.collect_fields.manifest,
        earlier=get_earlier_models,
    output:
        model="models/{model}.safetensors",
        losses="models/{model}.png",
    log:
        "results/logs/train/{model}.log",
    conda:
        "../envs/smartem.yaml"
    threads: 4
    resources:
        **request_for_fields(
            30 + config["training"]["steps"] / 50 + config["training"]["examples"] / 10
        ),
    params:
        membranes=config["membranes"],
        link=get_link,
    script:
        "../scripts/train_model.py"


rule try_schedules:
    """Replay uniform and smart schedules on the fields, and choose the imaging settings."""
    input:
        fields=output_of.collect_fields.manifest,
    output:
        calibration="results/calibration/calibration.json",
        page="results/calibration/report.html",
        trials="results/calibration/trials.parquet",
        trials_csv="results/calibration/trials.csv",
        schedules="results/calibration/schedules.parquet",
        schedules_csv="results/calibration/schedules.csv",
    log:
        "results/logs/try_schedules.log",
    conda:
        "../envs/smartem.yaml"
    threads: min(-(-config["calibration"]["fields"] // 4), config["compute"]["max_workers"])
    resources:
        **request_for_fields(240, with_workers=True),
    params:
        membranes=config["membranes"],
        calibration=config["calibration"],
        imaging=config["imaging"],
        overheads=settings.microscope.expected_overheads.model_dump(),
        section_nm=config["wafer"]["section_nm"],
        borders=get_model("borders"),
        watershed=config["watershed"],
        deciding=lambda wildcards: {
            name: plan.model(name)
            for name in deciding_models(settings.imaging, this_run.project.root)
        },
        offset_px=config["simulator"]["rescan_offset_px"],
        is_simulated=HAS_TRUTH,
    script:
        "../scripts/try_schedules.py"

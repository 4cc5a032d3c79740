restore = settings.restore


rule mark_defects:
    """What inpainting replaces."""
    input:
        records("render", plan.usable()),
    output:
        metadata(["defects"]),
        record="results/work/mark_defects.json",
    log:
        "results/logs/mark_defects.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="restore.defects:defects_stage",
        sections=get_usable,
        planes=get_planes,
        bad_planes=plan.bad_planes(),
        masks=or_exit(plan.contents, restore.defect_masks),
    script:
        STAGE


rule tune_restorers:
    """Let the restoring networks learn from the volume. A killed job resumes."""
    input:
        records("render", plan.usable()),
        rules.mark_defects.output.record if restore.inpaint else [],
    output:
        expand("results/models/{role}.safetensors", role=restore.roles),
        record="results/work/tune_restorers.json",
    log:
        "results/logs/tune_restorers.log",
    threads: 4
    resources:
        mem_mb=get_memory,
        runtime=round(20 + 2 * restore.minutes),
    params:
        call="train.restorers:tune_stage",
        models=[plan.model(role) for role in restore.roles],
        settings=plan.settings("restore.network", "restore.minutes"),
    script:
        STAGE


rule inpaint:
    """A copy of the fused volume with its defects filled, and the mask of those."""
    input:
        rules.tune_restorers.output.record,
    output:
        metadata(["repaired", "synthesized"]),
        record="results/work/inpaint.json",
    log:
        "results/logs/inpaint.log",
    threads: get_threads
    resources:
        mem_mb=get_memory,
        runtime=get_runtime,
    params:
        call="restore.stages:inpaint_stage",
    script:
        STAGE


rule isotropic:
    """Sections as thin as the pixels are wide."""
    input:
        rules.tune_restorers.output.record,
        rules.inpaint.output.record if restore.inpaint else [],
    output:
        metadata(["isotropic", *["uncertainty"] * restore.ensemble]),
        record="results/work/isotropic.json",
    log:
        "results/logs/isotropic.log",
    threads: settings.compute.max_workers
    resources:
        mem_mb=get_memory,
        runtime=lambda w, threads: 20 * plan.minutes(threads),
    params:
        call="restore.stages:isotropic_stage",
        settings=plan.settings("restore.ensemble"),
    script:
        STAGE


RESTORED = [
    *(rules.inpaint.output if restore.inpaint else []),
    *(rules.isotropic.output if restore.isotropic else []),
]

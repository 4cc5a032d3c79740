# Snakemake deletes outputs before a rerun, so raw/ is never one. The output is a manifest.
workflow.register_resource("microscope", 1)


# Without the microscope resource, this rule only reads what raw/ holds. Both forms have the same
# params, so that switching between `all` and `analysis` reruns nothing.
rule:
    name:
        "acquire_sections" if plan.may_image else "collect_sections"
    output:
        record=record("manifest"),
    log:
        "results/logs/manifest/{batch}.log",
    priority: lambda wildcards: 200_000 - int(wildcards.batch[1:])
    localrule: True
    threads: 1
    resources:
        microscope=int(plan.may_image),
        mem_mb=get_memory,
    params:
        call="acquire.stage:manifest_stage",
        sections=get_sections,
        last_z=lambda w: plan.z[plan.sections(w.batch)[-1]],
        retakes=lambda w: plan.retakes(w.batch),
        settings=lambda w: plan.imaging_settings(w.batch),
    script:
        STAGE

# Each class in smartem_lib/pipeline/stages declares its inputs, settings, outputs and cost.
for stage in STAGES:

    rule:
        name:
            stage.rule
        input:
            session.inputs(stage),
        output:
            *stage.outputs(settings),
            record=stage.record,
        log:
            stage.log(),
        wildcard_constraints:
            **session.wildcard_constraints(),
        priority: session.priority(stage)
        localrule: bool(stage.images or stage.collects)
        conda:
            "../envs/smartem.yaml"
        threads: session.threads(stage)
        resources:
            **session.resources(stage),
        params:
            **session.params(stage),
        script:
            "../scripts/stage.py"

# smartem_lib/pipeline/targets.py declares the targets.
for target in TARGETS:

    rule:
        name:
            target.name
        default_target: target.name == "all"
        input:
            session.files(target),

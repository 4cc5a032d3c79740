# The workflow itself lies where the Snakemake catalog looks for it.
module smartem:
    snakefile:
        "workflow/Snakefile"
    config:
        config


use rule * from smartem

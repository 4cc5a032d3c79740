# Snakemake loads this by itself. It lets a killed run resume without any extra step.
rerun-incomplete: true
# The workflow takes a lock of its own, which the operating system releases if the run dies.
nolock: true
# The default scheduler starts a solver for every decision, and these jobs gain nothing from it.
scheduler: greedy
# One line for each rule. `--verbose` gives Snakemake's own output.
logger: smartem

# The workflow itself lies where the Snakemake catalog looks for it.
include: "workflow/Snakefile"

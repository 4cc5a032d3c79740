"""Projects, stages and workers. Only this package knows Snakemake, Dask or the whole config."""

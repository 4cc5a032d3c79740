"""What a rule and its script need around the library. Only this knows Snakemake and Dask."""

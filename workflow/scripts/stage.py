"""Every rule runs this. Its `call` param names the function that does the work."""

# Dask workers import this file again, and then there is nothing to run.
if __name__ == "__main__":
    from smartem_lib.pipeline.job import run_rule

    run_rule(snakemake)  # noqa: F821

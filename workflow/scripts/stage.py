"""Every rule runs this, with its stage among its params."""

# Dask workers import this file again, and then there is nothing to run.
if __name__ == "__main__":
    from smartem_lib.pipeline.job import run_job

    run_job(snakemake)  # noqa: F821

from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.store.tiles import Mosaics

with job(snakemake) as (inputs, outputs, params, workers):
    mosaics = Mosaics(**params.sections)
    if snakemake.resources.get("microscope"):
        from smartem_lib.config.model import Config
        from smartem_lib.operate.acquisition import acquire
        from smartem_lib.project.folder import Project

        acquire(Project(Path.cwd(), Config(**snakemake.config)), through_z=mosaics.planes[-1])
    mosaics.write_manifest(outputs.manifest)

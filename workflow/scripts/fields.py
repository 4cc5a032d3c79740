from pathlib import Path

from smartem_lib.jobs.job import job
from smartem_lib.config.model import Config
from smartem_lib.operate.field_acquisition import acquire_fields
from smartem_lib.project.folder import Project
from smartem_lib.project.instrument import microscope_lock
from smartem_lib.store.fields import list_fields

with job(snakemake) as (inputs, outputs, params, workers):
    project = Project(Path.cwd(), Config(**snakemake.config))
    if snakemake.resources.get("microscope"):
        with microscope_lock(project):
            acquire_fields(project)
    list_fields(
        project.raw_store, params.membranes, Path("results/calibration/fields"), outputs.manifest
    )

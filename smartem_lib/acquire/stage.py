"""Acquisition as the workflow sees it. The output is a manifest, never the scans themselves."""

from typing import Any

from smartem_lib.pipeline.job import Job


def manifest_stage(job: Job) -> dict[str, Any]:
    """Only the rule that holds the `microscope` resource images what is missing."""
    if job.holds_microscope:
        from smartem_lib.pipeline.acquisition import acquire

        acquire(job.project, through_index=job.params["last_z"])
    return {"sections": {section.name: section.digest for section in job.sections}}

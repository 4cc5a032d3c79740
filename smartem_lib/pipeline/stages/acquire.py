"""Acquisition as the workflow sees it.

Snakemake deletes outputs before a rerun, so raw/ is never one. The output is a manifest.
"""

from typing import ClassVar

from smartem_lib.pipeline.costs import SERIAL, FieldsCost
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import (
    Imaged,
    Job,
    Outcome,
    Selection,
    Stage,
    batch_record,
    stack_record,
)


class CollectMosaics(Stage):
    """List the mosaics that raw/ holds."""

    rule, record, cost = "collect_sections", batch_record("manifest"), SERIAL
    collects: ClassVar[Imaged | None] = "mosaics"

    def __init__(self, plan: Plan, batch: str) -> None:
        self.mosaics = Selection(plan.mosaics(batch))
        self.last_z = plan.z[self.mosaics.names[-1]]
        self.geometry = [entry.geometry for entry in plan.entries(batch)]
        self.retakes = plan.retakes(batch)
        self.taken_with = plan.acquisition.settings

    def run(self, job: Job) -> Outcome:
        if job.to_image:
            from smartem_lib.pipeline.acquisition import acquire

            acquire(job.to_image, through_z=self.last_z)
        return {"sections": {mosaic.name: mosaic.digest for mosaic in self.mosaics.records(job)}}


class AcquireMosaics(CollectMosaics):
    """Scan each tile, rescan where it matters, and commit it to raw/."""

    # Its triggers are the same, so that switching between `all` and `analysis` reruns nothing.
    rule, images, collects = "acquire_sections", "mosaics", None


class CollectFields(Stage):
    """List the calibration fields in raw/, and write a picture of each to draw labels on."""

    rule, record, cost = "collect_fields", stack_record("fields"), FieldsCost(parallel=False)
    collects: ClassVar[Imaged | None] = "fields"

    def __init__(self, plan: Plan) -> None:
        settings = plan.config.calibration
        self.membranes = plan.config.membranes
        self.taken_with = settings.fields, settings.dwells_ns, settings.seed

    def run(self, job: Job) -> Outcome:
        from smartem_lib.core.levels import to_8bit_scale
        from smartem_lib.store.fields import field_refs, read_fields_record
        from smartem_lib.store.pictures import write_image

        if job.to_image:
            from smartem_lib.pipeline.field_acquisition import acquire_fields
            from smartem_lib.pipeline.instrument import microscope_lock

            with microscope_lock(job.to_image):
                acquire_fields(job.to_image)
        record = read_fields_record(job.raw, self.membranes)
        for field in field_refs(job.raw, record):
            picture = job.results.root / "calibration" / "fields" / f"{field.name}.png"
            write_image(picture, to_8bit_scale(field.frames()[-1][1]))
        return {"fields": record.digest}


class AcquireFields(CollectFields):
    """Scan random fields at many dwell times."""

    rule, images, collects = "acquire_fields", "fields", None

"""Stages that only multi-resolution projects use."""

from smartem_lib.config.analysis import MATCH_DEPTH
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Stage, batch_record, stack_record
from smartem_lib.pipeline.stages.register import CreatesVolumes, MakeThumbnails, with_partners


class CreateOverview(CreatesVolumes):
    """The empty volume of the overviews."""

    rule, record, volumes = "create_overview", stack_record("create_overview"), (OVERVIEW,)


class RenderOverviews(Stage):
    """The aligned overviews, which are the frame of reference."""

    rule, record = "render_overview", batch_record("render_overview")

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = CreateOverview.files(plan.config)
        self.mosaics = plan.select(plan.reference(batch))

    def run(self, job: Job) -> None:
        from smartem_lib.register.regions import render_overviews

        render_overviews(job.results, self.mosaics.montages(job), job.workers)


class PlaceRegions(Stage):
    """Register each fine region to its overview, or to the nearest one."""

    rule, record = "place_regions", batch_record("regions")

    def __init__(self, plan: Plan, batch: str) -> None:
        self.mosaics = plan.select(plan.usable(batch))
        self.overviews = plan.nearest_overviews(batch, MATCH_DEPTH)
        rendered = plan.records(RenderOverviews, with_partners(self.overviews))
        self.inputs = [MakeThumbnails.record, *rendered]
        self.settings, self.fine_nm = plan.config.align, plan.config.imaging.pixel_nm

    def run(self, job: Job) -> None:
        from smartem_lib.register.regions import RegionPlacer

        for region in self.mosaics.montages(job):
            overviews = self.mosaics.only(self.overviews[region.mosaic.name]).records(job)
            RegionPlacer(job.results, region, self.settings, self.fine_nm, job.workers).place(
                overviews
            )


def placed_regions(plan: Plan) -> list[str]:
    """What a batch needs before it is rendered."""
    return [PlaceRegions.record] if plan.is_multiresolution else []


def rendered_overviews(plan: Plan) -> list[str]:
    return plan.records(RenderOverviews, plan.reference()) if plan.is_multiresolution else []

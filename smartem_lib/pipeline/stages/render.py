"""Rendering the aligned volumes."""

from collections.abc import Iterable

from smartem_lib.pipeline.costs import (
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Stage, batch_record, stack_record
from smartem_lib.pipeline.stages.regions import placed_regions
from smartem_lib.pipeline.stages.register import CreatesVolumes
from smartem_lib.pipeline.stages.tiles import SegmentTiles


class CreateVolumes(CreatesVolumes):
    """The empty volumes of the scans, the border maps and the supervoxels."""

    rule, record = "create_volumes", stack_record("create_volumes")
    volumes = ("fast", "fused", "dwell", "borders", "depth", "supervoxels")


class Render(Stage):
    """Scans, border maps and supervoxels, all through the same transforms."""

    rule, record = "render", batch_record("render")
    cost = Cost(290, 5, bytes_per_px=0.3)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [
            *CreateVolumes.files(plan.config),
            SegmentTiles.record,
            *placed_regions(plan),
        ]
        self.mosaics, config = plan.select(plan.usable(batch)), plan.config
        self.segmented_by = (
            plan.model("borders").digest,
            config.borders.views,
            config.watershed.model_dump(),
        )

    def run(self, job: Job) -> None:
        from smartem_lib.pipeline.rendering import render_layers

        render_layers(
            job.results,
            CreateVolumes.volumes,
            self.mosaics.montages(job),
            self.segmented_by,
            job.workers,
        )


class CreateHomogenized(CreatesVolumes):
    """The empty volume of homogenized images."""

    rule, record = "create_homogenized", stack_record("create_homogenized")
    volumes = ("homogenized",)


class HomogenizeTiles(Stage):
    """IMAGEHOMOGENIZER on each fused tile, rendered like the scans."""

    rule, record = "homogenize", batch_record("homogenize")
    cost = Cost(210, runs_networks=True)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [*CreateHomogenized.files(plan.config), *placed_regions(plan)]
        self.mosaics, self.model = plan.select(plan.usable(batch)), plan.model("homogenizer")

    def run(self, job: Job) -> None:
        from smartem_lib.restore.homogenize import homogenize_montages

        montages = self.mosaics.montages(job)
        homogenize_montages(job.results, montages, self.model.value.path, job.workers)


def rendered(plan: Plan, planes: Iterable[int] | None = None) -> list[str]:
    """The records of these planes, or of all."""
    return plan.records(Render, plan.usable() if planes is None else plan.mosaics_at(planes))

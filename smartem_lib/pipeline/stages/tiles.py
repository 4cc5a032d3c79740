"""Stages that see each tile as it was scanned."""

from smartem_lib.pipeline.costs import (
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Stage, batch_record
from smartem_lib.pipeline.stages.acquire import CollectMosaics


class PredictBorders(Stage):
    """FUSEDEM2B on each fused tile."""

    rule, record = "borders", batch_record("borders")
    cost = Cost(170, runs_networks=True)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [CollectMosaics.record]
        self.mosaics = plan.select(plan.fine(batch))
        self.model, self.views = plan.model("borders"), plan.config.borders.views

    def run(self, job: Job) -> None:
        from smartem_lib.segment.tiles import predict_tiles
        from smartem_lib.store.tiles import tile_refs

        tiles = tile_refs(job.raw, job.results, self.mosaics.records(job))
        predict_tiles(tiles, self.model.value.path, self.views, job.workers)


class SegmentTiles(Stage):
    """2D segments of each tile."""

    rule, record = "watershed", batch_record("watershed")
    cost = Cost(95)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [PredictBorders.record]
        self.mosaics, self.settings = plan.select(plan.fine(batch)), plan.config.watershed

    def run(self, job: Job) -> None:
        from smartem_lib.segment.tiles import segment_tiles
        from smartem_lib.store.tiles import tile_refs

        tiles = tile_refs(job.raw, job.results, self.mosaics.records(job))
        segment_tiles(tiles, self.settings, job.workers)

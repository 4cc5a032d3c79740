"""Scoring against labels, skeletons or the simulator's truth."""

from smartem_lib.config import Config
from smartem_lib.pipeline.costs import (
    WHOLE_GRAPH,
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Stage, stack_record, table_files
from smartem_lib.pipeline.stages.neurons import ScoreGraph, placed_skeletons
from smartem_lib.pipeline.stages.render import rendered


class CompareWithTruth(Stage):
    """Score a simulated run against what the simulator knows."""

    rule, record = "compare_with_truth", stack_record("truth")
    cost = Cost(80)

    def __init__(self, plan: Plan) -> None:
        config = plan.config
        self.inputs, self.mosaics, self.wafer = (
            rendered(plan),
            plan.select(plan.usable()),
            plan.wafer,
        )
        self.overviews = plan.select(plan.reference() if plan.is_multiresolution else [])
        self.simulation = config.simulator
        self.voxel_nm = config.imaging.pixel_nm, config.wafer.section_nm

    def run(self, job: Job) -> Outcome:
        from smartem_lib.evaluate.truth import compare_with_truth, true_mosaics
        from smartem_lib.simulate.truth import Truth

        truth = Truth.of(self.simulation, job.root, *self.voxel_nm)
        fine, overviews = (
            true_mosaics(truth, self.wafer.value, job.results, selection.montages(job))
            for selection in (self.mosaics, self.overviews)
        )
        return {"errors": compare_with_truth(job.results, fine, overviews, job.workers)}


class SweepThresholds(Stage):
    """Score many agglomeration thresholds against labels or skeletons."""

    rule, record = "sweep_thresholds", stack_record("sweep_thresholds")
    cost = WHOLE_GRAPH

    def __init__(self, plan: Plan) -> None:
        known = plan.config.proofreading
        self.inputs = [ScoreGraph.record, *placed_skeletons(plan), *truth_files(plan)]
        self.method, self.z = plan.config.agglomerate.method, plan.z
        self.labels = plan.file(known.labels)
        self.has_truth, self.has_skeletons = plan.has_truth, bool(known.skeletons)

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return table_files("qc/sweep")

    def run(self, job: Job) -> Outcome:
        from smartem_lib.connectome.tracings import nodes_in_tissue
        from smartem_lib.evaluate.sweep import label_overlaps, sweep_thresholds
        from smartem_lib.store.tables import load_table

        labelled = None
        if self.labels.value:
            labelled = label_overlaps(job.results, self.labels.value, self.z, job.workers)
        elif self.has_truth:
            labelled = load_table(job.results.graph("truth"))
        traced = nodes_in_tissue(job.results) if self.has_skeletons else None
        return {"best": sweep_thresholds(job.results, self.method, labelled, traced)}


def truth_files(plan: Plan) -> list[str]:
    return [CompareWithTruth.record] if plan.has_truth else []

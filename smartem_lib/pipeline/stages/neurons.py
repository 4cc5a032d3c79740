"""From supervoxels to neurons."""

from pathlib import Path
from typing import NamedTuple, Self

from smartem_lib.config import Config
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.pipeline.costs import (
    AgglomerationCost,
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import (
    Job,
    Outcome,
    Stage,
    Tracked,
    batch_record,
    stack_record,
    table_files,
    volume_files,
)
from smartem_lib.pipeline.stages.render import rendered
from smartem_lib.readers.edits import Edit, read_edits


class MeasureGraph(Stage):
    """Measure supervoxels, and how they meet within and across sections."""

    rule, record = "region_graph", batch_record("graph")
    cost = Cost(140, 3, bytes_per_px=0.5, runs_networks=True)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.planes, self.context = plan.planes(batch), plan.context(batch)
        self.inputs = rendered(plan, self.context)
        self.model = plan.models.get("affinities")

    def run(self, job: Job) -> None:
        from smartem_lib.segment.region_graph import measure_planes

        model = self.model.value if self.model else None
        measure_planes(job.results, self.planes, self.context, model, job.workers)


class ScoreGraph(Stage):
    """Score every edge once, so that a new threshold costs little."""

    rule, record = "score_graph", stack_record("score_graph")
    cost = Cost(5, 2, section_bytes_per_px=0.4)

    def __init__(self, plan: Plan) -> None:
        self.inputs = plan.records(MeasureGraph, plan.usable())
        self.planes, self.method = plan.planes(), plan.config.agglomerate.method

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/graph/supervoxels.parquet", "results/graph/edges.parquet"]

    def run(self, job: Job) -> None:
        from smartem_lib.segment.chunked_graph import score_graph
        from smartem_lib.store.volume import Volume

        pixel_nm = Volume(job.results.volume("supervoxels")).voxel_nm[1]
        score_graph(job.results, self.planes, self.method, pixel_nm, job.workers)


class PlaceSkeletons(Stage):
    """Find the supervoxel at each node of the traced skeletons."""

    rule, record = "place_skeletons", stack_record("place_skeletons")
    cost = Cost(10)

    def __init__(self, plan: Plan) -> None:
        known = plan.config.proofreading
        self.inputs, self.source = rendered(plan), plan.file(known.skeletons)
        self.unit_nm, self.origin_nm = known.skeleton_unit_nm, known.skeleton_origin_nm

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/graph/skeletons.parquet"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.connectome.tracings import place_skeletons

        if not self.source.value:
            raise SmartEMError("config.yaml: set proofreading.skeletons to the traced skeletons.")
        return place_skeletons(
            job.results, self.source.value, self.unit_nm, self.origin_nm, job.workers
        )


class Edits(NamedTuple):
    """The table of edits, and the mosaics in which its anchors may lie."""

    table: Tracked[Path | None]
    planes: dict[str, int]

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(plan.file(plan.config.proofreading.edits), {n: plan.z[n] for n in plan.usable()})

    def placed(self, job: Job, *actions: str) -> list[Edit]:
        from smartem_lib.connectome.anchors import Anchorage

        edits = read_edits(self.table.value) if self.table.value else []
        anchorage = Anchorage(job.raw, job.results, self.planes)
        return anchorage.placed([edit for edit in edits if edit.action in actions])


class JoinNeurons(Stage):
    """Join supervoxels into neurons, and apply the proofreading."""

    rule, record = "agglomerate", stack_record("agglomerate")
    cost = AgglomerationCost(5, 1, bytes_per_px=0.02)

    def __init__(self, plan: Plan) -> None:
        settings, known = plan.config.agglomerate, plan.config.proofreading
        self.inputs = [ScoreGraph.record, *placed_skeletons(plan)]
        self.method, self.threshold = settings.method, settings.threshold
        self.edits, self.has_skeletons = Edits.of(plan), bool(known.skeletons)
        self.min_nodes, self.join_by_skeleton = known.min_nodes, known.join_by_skeleton

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/graph/assignment.parquet", *table_files("tables/neurons")]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.connectome.neurons import make_neurons
        from smartem_lib.connectome.tracings import nodes_in_tissue

        edits = self.edits.placed(job, "merge", "split")
        if loose := [edit for edit in edits if not edit.anchors]:
            log.warning(
                "%s: %d edit(s) have no anchor, so a new alignment would move them to other "
                "tissue. `smartem anchor DIR` ties them to the raw tiles.",
                loose[0].place,
                len(loose),
            )
        return make_neurons(
            job.results,
            self.method,
            self.threshold,
            edits,
            nodes_in_tissue(job.results) if self.has_skeletons else None,
            self.min_nodes,
            self.join_by_skeleton,
            job.workers,
        )


class PaintNeurons(Stage):
    """The volume of neuron ids."""

    rule, record = "export_neurons", stack_record("export_neurons")
    cost = Cost(25)

    def __init__(self, plan: Plan) -> None:
        self.inputs, self.planes = [JoinNeurons.record], plan.planes()

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return volume_files("neurons")

    def run(self, job: Job) -> None:
        from smartem_lib.register.stack import create_like_fused
        from smartem_lib.segment.neurons import paint_neurons

        create_like_fused(job.results, "neurons", planes=self.planes)
        paint_neurons(job.results, self.planes, job.workers)


def placed_skeletons(plan: Plan) -> list[str]:
    return PlaceSkeletons.files(plan.config) if plan.config.proofreading.skeletons else []

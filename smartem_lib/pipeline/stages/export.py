"""Results in other programs' formats."""

from collections.abc import Iterable

from smartem_lib.config import Config
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.pipeline.costs import (
    TABLES,
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Stage, stack_record
from smartem_lib.pipeline.stages.neurons import JoinNeurons, PaintNeurons
from smartem_lib.pipeline.stages.regions import rendered_overviews
from smartem_lib.pipeline.stages.render import rendered
from smartem_lib.pipeline.stages.synapses import connectome_files


class ExportsVolume(Stage):
    """The base of stages that copy one volume."""

    def __init__(self, plan: Plan, volume: str) -> None:
        self.volume = volume
        if volume == "neurons":
            self.inputs = [PaintNeurons.record]
        else:
            self.inputs = rendered_overviews(plan) if volume == OVERVIEW else rendered(plan)

    @classmethod
    def files_of(cls, config: Config, volumes: Iterable[str]) -> list[str]:
        return [file.format(volume=volume) for volume in volumes for file in cls.files(config)]


class ExportPrecomputed(ExportsVolume):
    """A copy of a volume in Neuroglancer's own format."""

    rule, record = "export_precomputed", stack_record("precomputed_{volume}")
    cost = Cost(20)

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/precomputed/{volume}/info"]

    def run(self, job: Job) -> None:
        from smartem_lib.export.precomputed import export_precomputed
        from smartem_lib.store.progress import Progress
        from smartem_lib.store.volume import Volume

        folder = job.results.root / "precomputed" / self.volume
        progress = Progress(job.results.progress("precomputed", self.volume))
        export_precomputed(Volume(job.results.volume(self.volume)), folder, progress, job.workers)


class ExportCatmaid(ExportsVolume):
    """A volume as a CATMAID tile stack."""

    rule, record = "export_catmaid", stack_record("catmaid_{volume}")
    cost = Cost(20)

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/catmaid/{volume}/stack.json"]

    def run(self, job: Job) -> None:
        from smartem_lib.export.catmaid import export_catmaid
        from smartem_lib.store.volume import Volume

        folder = job.results.root / "catmaid" / self.volume
        export_catmaid(Volume(job.results.volume(self.volume)), folder, job.workers)


class ExportShapes(Stage):
    """Meshes and skeletons."""

    rule, record = "export_shapes", stack_record("export_shapes")
    cost = Cost(45, bytes_per_px=0.01)

    def __init__(self, plan: Plan) -> None:
        self.inputs, self.planes = [PaintNeurons.record], plan.planes()
        self.count, self.pixel_nm = plan.config.export.shapes, plan.config.export.shape_pixel_nm

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return [f"results/precomputed/neurons/{kind}/info" for kind in ("mesh", "skeletons")]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.export.shapes import export_shapes

        return export_shapes(job.results, self.planes, self.count, self.pixel_nm, job.workers)


class ExportAnnotations(Stage):
    """Segment properties and synapse annotations for Neuroglancer."""

    rule, record = "export_annotations", stack_record("export_annotations")
    cost = TABLES

    def __init__(self, plan: Plan) -> None:
        self.inputs = [JoinNeurons.record, *connectome_files(plan)]
        self.with_synapses = plan.config.synapses.enabled

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/precomputed/neurons/properties/info"]

    def run(self, job: Job) -> None:
        from smartem_lib.export.annotations import export_annotations

        export_annotations(job.results, self.with_synapses)


class ExportCave(Stage):
    """Files for ingest into CAVE's PyChunkedGraph."""

    rule, record = "export_cave", stack_record("export_cave")
    cost = Cost(80, 2, bytes_per_px=0.01, section_bytes_per_px=0.6)

    def __init__(self, plan: Plan) -> None:
        self.inputs, self.chunk_size = [JoinNeurons.record], plan.config.export.cave_chunk

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/cave/ingest.yaml"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.export.cave import export_cave

        return export_cave(job.results, self.chunk_size, job.workers)

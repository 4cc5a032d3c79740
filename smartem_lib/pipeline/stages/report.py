"""The summary and the report."""

from typing import TYPE_CHECKING, Any

from smartem_lib.config import Config
from smartem_lib.nets.model_file import starter_path
from smartem_lib.pipeline.costs import (
    TABLES,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Stage, stack_record, table_files
from smartem_lib.pipeline.stages.neurons import JoinNeurons, PaintNeurons
from smartem_lib.pipeline.stages.regions import rendered_overviews
from smartem_lib.pipeline.stages.register import AlignStack, ListSeams
from smartem_lib.pipeline.stages.render import HomogenizeTiles
from smartem_lib.pipeline.stages.restore import restored_files
from smartem_lib.pipeline.stages.scoring import truth_files
from smartem_lib.pipeline.stages.synapses import connectome_files
from smartem_lib.readers.edits import read_edits

if TYPE_CHECKING:
    from smartem_lib.register.montage import Montage


class WriteSummary(Stage):
    """The figures of the run."""

    rule, record = "export_summary", stack_record("summary")
    cost = TABLES

    def __init__(self, plan: Plan) -> None:
        self.inputs = [
            *ListSeams.files(plan.config),
            *AlignStack.files(plan.config),
            JoinNeurons.record,
            *connectome_files(plan),
            *rendered_overviews(plan),
            *truth_files(plan),
        ]
        self.mosaics, self.usable = plan.select(plan.mosaics()), plan.usable()
        self.source = plan.acquisition.settings["microscope"]["driver"]
        self.model_digests = {name: model.digest for name, model in plan.models.items()}
        self.with_synapses, self.with_truth = plan.config.synapses.enabled, plan.has_truth

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/summary.json", *table_files("tables/tiles")]

    def run(self, job: Job) -> None:
        from smartem_lib.export.summary import publish_summary

        publish_summary(
            job.results,
            self.mosaics.records(job),
            self.usable,
            self.source,
            self.model_digests,
            self.with_synapses,
            self.with_truth,
        )


class WriteReport(Stage):
    """Pictures of every stage, in one file."""

    rule, record = "export_report", stack_record("report")
    cost = TABLES

    def __init__(self, plan: Plan) -> None:
        config, usable = plan.config, plan.usable()
        self.inputs = [
            *WriteSummary.files(config),
            *PaintNeurons.files(config),
            *plan.records(HomogenizeTiles, usable if config.homogenize.enabled else []),
            *restored_files(plan),
        ]
        self.mosaics, self.shown = plan.select(plan.mosaics()), usable[len(usable) // 2]
        self.wafer, self.unfinished = plan.wafer, plan.unfinished
        self.bad_sections, self.switched_off = (
            config.align.bad_sections,
            config.volumes_switched_off,
        )
        self.min_per_connection = (
            config.synapses.min_per_connection if config.synapses.enabled else None
        )
        self.settings = _described_settings(plan)

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/report.html"]

    def run(self, job: Job) -> None:
        from smartem_lib.export.report import Contents, write_report

        def montage_of(name: str) -> "Montage":
            return next(self.mosaics.only([name]).montages(job))

        contents = Contents(
            job.root.name,
            self.mosaics.records(job),
            montage_of(self.shown),
            self.wafer.value,
            self.unfinished,
            self.bad_sections,
            self.switched_off,
            self.min_per_connection,
            montage_of,
            self.settings,
        )
        write_report(job.results, contents)


def _described_settings(plan: Plan) -> dict[str, Any]:
    config, edits = plan.config, plan.file(plan.config.proofreading.edits).value
    starters = starter_path("borders").parent
    return config.model_dump(mode="json", include={"imaging", "agglomerate", "synapses"}) | {
        "section_nm": config.wafer.section_nm,
        "mesh_nm": config.align.mesh_nm,
        "bad_sections": config.align.bad_sections,
        "own_models": [
            name for name, own in plan.models.items() if own.value.path.parent != starters
        ],
        "edits": len(read_edits(edits)) if edits else 0,
    }

"""The named targets: what each asks for, and whether it may use the microscope."""

from collections.abc import Callable
from dataclasses import dataclass

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Imaged
from smartem_lib.pipeline.stages.acquire import CollectFields, CollectMosaics
from smartem_lib.pipeline.stages.export import (
    ExportAnnotations,
    ExportCatmaid,
    ExportCave,
    ExportPrecomputed,
    ExportShapes,
)
from smartem_lib.pipeline.stages.learn import AdaptModels, TrySchedules, trained_file
from smartem_lib.pipeline.stages.neurons import JoinNeurons, PaintNeurons
from smartem_lib.pipeline.stages.register import ListSeams, PublishMontages
from smartem_lib.pipeline.stages.render import CreateHomogenized, CreateVolumes
from smartem_lib.pipeline.stages.report import WriteReport, WriteSummary
from smartem_lib.pipeline.stages.restore import restored_files
from smartem_lib.pipeline.stages.scoring import SweepThresholds
from smartem_lib.pipeline.stages.synapses import RankErrors, connectome_files
from smartem_lib.train.chain import training_chain


@dataclass(frozen=True)
class Target:
    name: str
    description: str
    files: Callable[[Plan], list[str]]
    images: Imaged | None = None


def _results(plan: Plan) -> list[str]:
    config = plan.config
    always = (
        WriteReport,
        WriteSummary,
        JoinNeurons,
        PaintNeurons,
        RankErrors,
        ExportShapes,
        ExportAnnotations,
        ListSeams,
        CreateVolumes,
    )
    return [
        *(file for stage in always for file in stage.files(config)),
        *connectome_files(plan),
        *restored_files(plan),
        *CreateHomogenized.files(config) * config.homogenize.enabled,
        *ExportPrecomputed.files_of(config, config.export.precomputed),
    ]


def _montages(plan: Plan) -> list[str]:
    return [*ListSeams.files(plan.config), *plan.records(PublishMontages, plan.mosaics())]


def _catmaid_stacks(plan: Plan) -> list[str]:
    return ExportCatmaid.files_of(plan.config, ["fused", *[OVERVIEW] * plan.is_multiresolution])


TARGETS = (
    Target("all", "Image what is missing, and analyse everything.", _results, "mosaics"),
    Target(
        "acquire",
        "Image what is missing.",
        lambda plan: plan.records(CollectMosaics, plan.mosaics()),
        "mosaics",
    ),
    Target(
        "analysis",
        "Analyse the sections that are finished in raw/. This never reaches the microscope.",
        _results,
    ),
    Target("stitch", "Stop after stitching, with a montage of each section.", _montages, "mosaics"),
    Target(
        "sweep",
        "Find the best agglomeration threshold, against labels or skeletons.",
        lambda plan: SweepThresholds.files(plan.config),
    ),
    Target("cave", "Export for proofreading in CAVE.", lambda plan: ExportCave.files(plan.config)),
    Target("catmaid", "Export the images for tracing in CATMAID.", _catmaid_stacks),
    Target(
        "calibration_fields",
        "Scan fields at many dwell times, for training and calibration.",
        lambda plan: [CollectFields.record],
        "fields",
    ),
    Target(
        "train",
        "Train every model on the calibration fields.",
        lambda plan: list(map(trained_file, training_chain(plan.config.training))),
        "fields",
    ),
    Target(
        "adapt",
        "Tune the starter models to the calibration fields that are in raw/.",
        lambda plan: AdaptModels.files(plan.config),
    ),
    Target(
        "calibrate",
        "Find the best imaging settings for this tissue.",
        lambda plan: TrySchedules.files(plan.config),
        "fields",
    ),
)

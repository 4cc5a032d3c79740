"""Stitching and alignment."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from smartem_lib.config import Config
from smartem_lib.config.analysis import MATCH_DEPTH
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.pipeline.costs import (
    SERIAL,
    AlignmentCost,
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Stage, batch_record, stack_record, volume_files
from smartem_lib.pipeline.stages.acquire import CollectMosaics


class StitchTiles(Stage):
    """Match the seams of each mosaic and place its tiles."""

    rule, record = "stitch_tiles", batch_record("stitch")
    cost = Cost(250, 20, bytes_per_px=0.5)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [CollectMosaics.record]
        self.mosaics, self.settings = plan.select(plan.mosaics(batch)), plan.config.stitch

    def run(self, job: Job) -> None:
        from smartem_lib.register.stitch import stitch_mosaic

        for mosaic in self.mosaics.records(job):
            stitch_mosaic(job.raw, job.results, mosaic, self.settings, job.workers)


class ListSeams(Stage):
    """One row for each pair of neighbouring tiles."""

    rule, record, cost = "seam_table", stack_record("seams"), SERIAL

    def __init__(self, plan: Plan) -> None:
        self.names = plan.mosaics()
        self.inputs = plan.records(StitchTiles, self.names)
        self.required = sorted({*plan.usable(), *plan.reference()})
        self.min_matched_share = plan.config.stitch.min_matched_share

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/qc/seams.csv"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.export.summary import publish_seams

        return {
            "figures": publish_seams(job.results, self.names, self.required, self.min_matched_share)
        }


class PublishMontages(Stage):
    """Each stitched mosaic at full resolution."""

    rule, record = "montage", batch_record("montage")
    cost = Cost(60)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [StitchTiles.record]
        self.mosaics = plan.select(plan.mosaics(batch))
        self.section_nm, self.block_px = plan.config.wafer.section_nm, plan.config.compute.block_px

    def run(self, job: Job) -> None:
        for montage in self.mosaics.montages(job):
            montage.publish(
                job.results.root / "montages", self.section_nm, self.block_px, job.workers
            )


class MakeThumbnails(Stage):
    """A thumbnail of each stitched mosaic, at the resolution of the alignment."""

    # Users name this rule in Snakemake's options, so it keeps its released spelling.
    rule, record = "overview", batch_record("overview")
    cost = Cost(40)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.inputs = [StitchTiles.record]
        self.mosaics = plan.select(plan.mosaics(batch))
        self.pixel_nm, self.overview_nm = plan.config.align.pixel_nm, plan.acquisition.overview_nm

    def run(self, job: Job) -> None:
        from smartem_lib.register.montage import thumbnail_binning

        for montage in self.mosaics.montages(job):
            binning = thumbnail_binning(montage.mosaic, self.pixel_nm, self.overview_nm)
            montage.write_thumbnail(job.results, binning, job.workers)


class MatchSections(Stage):
    """Match each section to one nearer the root."""

    rule, record = "match_sections", batch_record("match")
    cost = Cost(25, 3)

    def __init__(self, plan: Plan, batch: str) -> None:
        settings = plan.config.align
        self.mosaics = plan.select(plan.reference(batch))
        self.partners = plan.partners(batch, MATCH_DEPTH)
        self.inputs = plan.records(MakeThumbnails, with_partners(self.partners))
        self.folds = plan.file(settings.fold_masks)
        self.mesh_nm, self.min_confidence = settings.mesh_nm, settings.min_confidence

    def run(self, job: Job) -> None:
        from smartem_lib.register.match import SectionMatcher

        matcher = SectionMatcher(self.mesh_nm, self.min_confidence, job.workers)
        for montage in self.mosaics.montages(job):
            partners = self.mosaics.only(self.partners[montage.mosaic.name]).montages(job)
            matcher.link(job.results, montage, partners, self.folds.value)


class AlignStack(Stage):
    """Relax the stack, and fix the volume frame."""

    rule, record = "align", stack_record("align")
    cost = AlignmentCost(0, 2, parallel=False, bytes_per_px=0.08)

    def __init__(self, plan: Plan) -> None:
        self.inputs = plan.records(MatchSections, plan.reference())
        self.mosaics, self.root = plan.select(plan.reference()), plan.root
        self.depth = max(plan.z[plan.reference()[-1]], *plan.planes()) + 1
        self.settings, self.folds = plan.config.align, plan.file(plan.config.align.fold_masks)
        self.section_nm = plan.config.wafer.section_nm if self.settings.keep_drift == "auto" else 0
        self.fine_nm = plan.config.imaging.pixel_nm if plan.is_multiresolution else None

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/qc/alignment.csv"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.register.align import align_montages

        montages = self.mosaics.montages(job)
        frame, pixel_nm, advice = align_montages(
            job.results, montages, self.root, self.folds.value, self.settings, self.section_nm
        )
        aligned = {"shape": [self.depth, *frame.shape], "pixel_nm": pixel_nm}
        if not self.fine_nm:
            return aligned | {"advice": advice}
        fine_shape = [math.ceil(side * pixel_nm / self.fine_nm) for side in frame.shape]
        return {
            "shape": [self.depth, *fine_shape],
            "pixel_nm": self.fine_nm,
            OVERVIEW: aligned,
            "advice": advice,
        }


class CreatesVolumes(Stage):
    """The base of stages that make empty volumes, which many jobs then fill.

    Each optional volume has its own, so that switching it on or off leaves the others alone.
    """

    cost = SERIAL
    volumes: ClassVar[tuple[str, ...]]

    def __init__(self, plan: Plan) -> None:
        self.inputs = [AlignStack.record]
        self.section_nm, self.block_px = plan.config.wafer.section_nm, plan.config.compute.block_px
        is_overview = self.volumes == (OVERVIEW,)
        self.planes = [plan.z[name] for name in plan.reference()] if is_overview else plan.planes()

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return volume_files(*cls.volumes)

    def run(self, job: Job) -> None:
        from smartem_lib.register.stack import create_volume

        for name in self.volumes:
            create_volume(job.results, name, self.section_nm, self.block_px, planes=self.planes)


def with_partners(partners: Mapping[str, Sequence[str]]) -> list[str]:
    return [name for own, others in partners.items() for name in (own, *others)]

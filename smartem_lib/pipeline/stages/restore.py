"""Inpainting and isotropic reconstruction."""

from smartem_lib.config import Config
from smartem_lib.pipeline.costs import IsotropicCost, RestorationCost, TuningCost
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Stage, stack_record, volume_files
from smartem_lib.pipeline.stages.render import rendered


class MarkDefects(Stage):
    """What inpainting replaces."""

    rule, record = "mark_defects", stack_record("mark_defects")

    def __init__(self, plan: Plan) -> None:
        config = plan.config
        self.inputs, self.mosaics = rendered(plan), plan.select(plan.usable())
        self.masks = [plan.file(config.align.fold_masks), plan.file(config.restore.defect_masks)]
        # With regions, a plane may be empty on purpose.
        self.bad_planes = plan.bad_planes() if plan.is_multiresolution else None

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return volume_files("defects")

    def run(self, job: Job) -> None:
        from smartem_lib.restore.defects import mark_defects

        folders = [masks.value for masks in self.masks if masks.value]
        mark_defects(job.results, self.mosaics.montages(job), folders, self.bad_planes, job.workers)


class TuneRestorers(Stage):
    """Let the restoring networks learn from the volume. A killed job resumes."""

    rule, record, cost = "tune_restorers", stack_record("tune_restorers"), TuningCost()

    def __init__(self, plan: Plan) -> None:
        settings = plan.config.restore
        self.inputs = [*rendered(plan), *[MarkDefects.record] * settings.inpaint]
        self.roles, self.network, self.minutes = settings.roles, settings.network, settings.minutes
        self.starts = {role: plan.models[role] for role in self.roles if role in plan.models}

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return [f"results/models/{role}.safetensors" for role in config.restore.roles]

    def run(self, job: Job) -> None:
        from smartem_lib.restore.volumes import anisotropy, check_isotropic, fused_source
        from smartem_lib.train.restorers import prepare

        if "isotropic" in self.roles:
            check_isotropic(job.results, ensemble=False)
        prepare(
            fused_source(job.results, with_defects="inpainting" in self.roles),
            anisotropy(job.results),
            {role: start.value.path for role, start in self.starts.items()},
            self.network,
            self.minutes,
            job.threads,
            {role: job.results.model(role) for role in self.roles},
        )


class Inpaint(Stage):
    """A copy of the fused volume with its defects filled, and the mask of those."""

    rule, record, cost = "inpaint", stack_record("inpaint"), RestorationCost()

    def __init__(self, plan: Plan) -> None:
        self.inputs = [TuneRestorers.record]

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return volume_files("repaired", "synthesized")

    def run(self, job: Job) -> Outcome:
        from smartem_lib.restore.volumes import inpaint_fused

        return {"synthesized_voxels": inpaint_fused(job.results, job.workers)}


class MakeIsotropic(Stage):
    """Sections as thin as the pixels are wide."""

    rule, record, cost = "isotropic", stack_record("isotropic"), IsotropicCost()

    def __init__(self, plan: Plan) -> None:
        settings = plan.config.restore
        self.inputs = [TuneRestorers.record, *[Inpaint.record] * settings.inpaint]
        self.volume, self.ensemble = "repaired" if settings.inpaint else "fused", settings.ensemble

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return volume_files("isotropic", *["uncertainty"] * config.restore.ensemble)

    def run(self, job: Job) -> None:
        from smartem_lib.restore.volumes import make_isotropic

        make_isotropic(job.results, self.volume, self.ensemble, job.workers)


def restored_files(plan: Plan) -> list[str]:
    config = plan.config
    return [
        *Inpaint.files(config) * config.restore.inpaint,
        *MakeIsotropic.files(config) * config.restore.isotropic,
    ]

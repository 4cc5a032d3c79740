"""Training and calibration on the calibration fields."""

from smartem_lib.acquire.policies import deciding_models
from smartem_lib.config import Config
from smartem_lib.config.analysis import Watershed
from smartem_lib.nets.model_file import starter_path
from smartem_lib.pipeline.costs import AdaptationCost, FieldsCost, TrialsCost
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Selection, Stage, stack_record
from smartem_lib.pipeline.stages.acquire import CollectFields
from smartem_lib.store.raw import CALIBRATION
from smartem_lib.train.chain import ADAPTED_FOLDER, training_chain


class TrainModel(Stage):
    """One link of the paper's training chain. A killed job resumes from its checkpoint."""

    rule, record, cost = "train_model", "models/{model}.json", FieldsCost()

    def __init__(self, plan: Plan, model: str) -> None:
        config, settings = plan.config, plan.config.training
        link = training_chain(settings)[model]
        self.inputs = [CollectFields.record, *map(trained_file, link.needs)]
        self.model, self.kind, self.needs = model, link.kind, link.needs
        self.fields, self.annotations = (
            Selection([CALIBRATION], plan.config.membranes),
            plan.file(link.annotations),
        )
        self.dwells = config.imaging.scan_dwell_ns if link.dwells == "first scan" else link.dwells
        self.teacher = plan.file(settings.teacher if link.needs_outside_teacher else None)
        self.error_examples = plan.file(settings.error_examples if link.kind == "errors" else None)
        self.from_starter = settings.start_from == "starter" and link.kind not in (
            "structure",
            "interiors",
        )
        self.clahe = settings.clahe and link.kind in ("borders", "decision")
        self.steps, self.seed = settings.steps, settings.seed
        self.examples = settings.examples if link.learns_mistakes else 0
        self.watershed = config.watershed if link.learns_mistakes else Watershed()

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return [trained_file("{model}")]

    def run(self, job: Job) -> None:
        import torch

        from smartem_lib.store.fields import field_refs
        from smartem_lib.train.corpus import from_fields
        from smartem_lib.train.models import Order, model_pixel_nm, train_model

        torch.set_num_threads(job.threads)
        (record,) = self.fields.records(job)
        needs = {model: job.root / trained_file(model) for model in self.needs}
        teacher = needs.get("fusedem2b") or needs.get("slowem2b") or self.teacher.value
        examples = self.error_examples.value
        order = Order(
            self.kind,
            job.root / trained_file(self.model),
            self.steps,
            start_from=starter_path(self.kind) if self.from_starter else None,
            teacher=teacher or starter_path("borders"),
            decision=needs.get("decision", starter_path("decision")),
            dwells=self.dwells,
            clahe=self.clahe,
            examples=self.examples,
            error_examples=(examples, record.pixel_nm) if examples else None,
            watershed=self.watershed,
            seed=self.seed,
        )
        fields, model_nm = field_refs(job.raw, record), model_pixel_nm(order, record.pixel_nm)
        train_model(order, from_fields(fields, self.annotations.value, record.pixel_nm, model_nm))


class AdaptModels(Stage):
    """Tune the starter models to the calibration fields, and name them in the config if better."""

    rule, record, cost = "adapt_models", stack_record("adapt"), AdaptationCost()

    def __init__(self, plan: Plan) -> None:
        settings = plan.config.training
        self.inputs, self.membranes = [CollectFields.record], plan.config.membranes
        self.labels, self.minutes = plan.file(settings.labels), settings.adapt_minutes
        self.watershed = plan.config.watershed

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return [f"{ADAPTED_FOLDER}/report.html"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.pipeline.adapting import adapt_into, fields_corpus

        corpus = fields_corpus(job.raw, self.membranes, self.labels.value)
        return {"taken": adapt_into(job.root, corpus, self.minutes, self.watershed, job.threads)}


class TrySchedules(Stage):
    """Replay uniform and smart schedules on the calibration fields, and choose settings."""

    rule, record, cost = "try_schedules", stack_record("calibrate"), TrialsCost()

    def __init__(self, plan: Plan) -> None:
        config = plan.config
        self.inputs, self.fields = (
            [CollectFields.record],
            Selection([CALIBRATION], plan.config.membranes),
        )
        self.settings, self.imaging = config.calibration, config.imaging
        self.overheads, self.section_nm = config.microscope.overheads, config.wafer.section_nm
        self.borders, self.watershed = plan.model("borders"), config.watershed
        self.deciding = [
            plan.model(name) for name in deciding_models(config.imaging, plan.project.root)
        ]
        self.is_simulated, self.offset_px = plan.has_truth, config.simulator.rescan_offset_px

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/calibration/calibration.json", "results/calibration/report.html"]

    def run(self, job: Job) -> None:
        from smartem_lib.evaluate.calibrate import Question
        from smartem_lib.evaluate.trials import Judge
        from smartem_lib.export.calibration import calibrate
        from smartem_lib.store.fields import field_refs

        (record,) = self.fields.records(job)
        calibrate(
            job.results.root / "calibration",
            field_refs(job.raw, record),
            record.pixel_nm,
            Question(self.settings, self.imaging, self.overheads, self.section_nm),
            Judge(self.borders.value.path, self.watershed, job.root),
            self.offset_px,
            self.is_simulated,
            job.workers,
        )


def trained_file(model: str) -> str:
    return f"models/{model}.safetensors"

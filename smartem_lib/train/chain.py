"""The paper's training chain, as a workflow stage over the calibration fields."""

from pathlib import Path

import torch

from smartem_lib.nets.model_file import starter_path
from smartem_lib.pipeline.job import Job
from smartem_lib.store.fields import field_refs
from smartem_lib.store.raw import CALIBRATION
from smartem_lib.train.corpus import from_fields
from smartem_lib.train.image_recipes import Dwells
from smartem_lib.train.models import Order, model_pixel_nm, train_model


def train_stage(job: Job) -> None:
    project, settings, name = job.project, job.config.training, job.params["model"]
    record = job.section(CALIBRATION)
    torch.set_num_threads(job.threads)

    def trained(model: str) -> Path:
        return project.root / "models" / f"{model}.safetensors"

    links: dict[str, tuple[str, Dwells, str | None]] = {
        "slowem2b": ("borders", "slowest", settings.labels),
        "em2b": ("borders", "any", None),
        "fastem2b": ("borders", job.config.imaging.scan_dwell_ns, None),
        "fusedem2b": ("borders", "mixed", None),
        "decision": ("decision", "mixed", None),
        "errnet": ("errors", "mixed", None),
        "gain": ("gain", "mixed", None),
        "homogenizer": ("homogenizer", "mixed", None),
        "eminclude": ("structure", "mixed", settings.include_masks),
        "emexclude": (
            "structure" if settings.exclude_masks else "interiors",
            "mixed",
            settings.exclude_masks,
        ),
    }
    kind, dwells, annotations = links[name]
    needs = {model: trained(model) for model in job.params["needs"]}
    first_teacher = project.optional_path(settings.teacher) or starter_path("borders")
    has_starter = settings.start_from == "starter" and kind not in ("structure", "interiors")
    examples = project.optional_path(settings.error_examples)
    order = Order(
        kind,
        trained(name),
        settings.steps,
        start_from=starter_path(kind) if has_starter else None,
        teacher=needs.get("fusedem2b") or needs.get("slowem2b") or first_teacher,
        decision=needs.get("decision", starter_path("decision")),
        dwells=dwells,
        clahe=settings.clahe and kind in ("borders", "decision"),
        examples=settings.examples,
        error_examples=(examples, record.pixel_nm) if examples else None,
        watershed=job.config.watershed,
        seed=settings.seed,
    )
    fields, model_nm = field_refs(project.raw, record), model_pixel_nm(order, record.pixel_nm)
    train_model(
        order, from_fields(fields, project.optional_path(annotations), record.pixel_nm, model_nm)
    )

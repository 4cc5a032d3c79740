"""Getting the restoring networks ready for one volume. Without fine-tuning, this needs no torch."""

from pathlib import Path

from smartem_lib.core.files import write_bytes
from smartem_lib.core.progress import log
from smartem_lib.pipeline.job import Job
from smartem_lib.pipeline.project import Project
from smartem_lib.restore.source import Source
from smartem_lib.restore.stages import checked_factor, fused_source, tuned_path


def prepare(
    project: Project, source: Source, factor: float, threads: int, outputs: dict[str, Path]
) -> None:
    """Write a model for each role in `outputs`. A transformer is trained once, for both."""
    settings, models, made = project.config.restore, project.models(), dict[Path | str, Path]()
    for role, out in outputs.items():
        start = models[role][0] if role in models else settings.network.removesuffix("-transformer")
        if isinstance(start, Path) and not settings.minutes:
            made[start] = start
        if start in made:
            write_bytes(out, made[start].read_bytes())
            continue
        import torch

        from smartem_lib.train.restoration import fine_tune

        torch.set_num_threads(threads)
        log.info("The %s network learns from this volume for %g min.", role, settings.minutes)
        fine_tune(source, role, start, max(factor, 1), settings.minutes, out)
        made[start] = out


def tune_stage(job: Job) -> None:
    project, factor = job.project, checked_factor(job.project)
    outputs = {role: tuned_path(project, role) for role in job.config.restore.roles}
    prepare(project, fused_source(project), factor, job.threads, outputs)

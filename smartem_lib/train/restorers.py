"""Getting the restoring networks ready for one volume. Without fine-tuning, this needs no torch."""

from collections.abc import Mapping
from pathlib import Path

from smartem_lib.core.files import write_bytes
from smartem_lib.core.progress import log
from smartem_lib.restore.source import SourceVolume


def prepare(
    source: SourceVolume,
    factor: float,
    starts: Mapping[str, Path],
    network: str,
    minutes: float,
    threads: int,
    outputs: Mapping[str, Path],
) -> None:
    """Write a model for each role in `outputs`. A transformer is trained once, for both.

    A role without a file in `starts` learns from nothing, as the kind of `network` given.
    """
    made: dict[Path | str, Path] = {}
    for role, out in outputs.items():
        start = starts.get(role) or network.removesuffix("-transformer")
        if isinstance(start, Path) and not minutes:
            made[start] = start
        if start in made:
            write_bytes(out, made[start].read_bytes())
            continue
        import torch

        from smartem_lib.train.restoration import fine_tune

        torch.set_num_threads(threads)
        log.info("The %s network learns from this volume for %g min.", role, minutes)
        fine_tune(source, role, start, max(factor, 1), minutes, out)
        made[start] = out

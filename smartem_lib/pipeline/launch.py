"""Starting Snakemake on a project."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from smartem_lib import snakefile
from smartem_lib.core.errors import SmartEMError
from smartem_lib.pipeline.job import BRIEF_VARIABLE

_CORE_OPTIONS = ("-c", "--cores", "-j", "--jobs", "--profile")


def launch(folder: Path, arguments: Sequence[str]) -> None:
    """Ends the process. `--verbose` gives Snakemake's usual output, not its debugging messages."""
    import cv2  # noqa: F401  A broken OpenCV should fail here, with a remedy, not inside a job.
    from snakemake.cli import main

    if not folder.is_dir():
        raise SmartEMError(f"{folder}: not found. Make it with `smartem init {folder}`.")
    os.environ[BRIEF_VARIABLE] = "" if "--verbose" in arguments else "1"
    has_cores = any(argument.startswith(_CORE_OPTIONS) for argument in arguments)
    sys.argv = [
        "snakemake",
        *([] if has_cores else ["--cores", "all"]),
        *("--snakefile", str(snakefile()), "--directory", str(folder)),
        *(argument for argument in arguments if argument != "--verbose"),
    ]
    main()

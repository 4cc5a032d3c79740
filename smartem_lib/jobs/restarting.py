"""Giving the same command again, once a job has found that the run needs other jobs."""

import atexit
import os
import sys
from collections.abc import Callable
from pathlib import Path

_STARTS_VARIABLE = "SMARTEM_STARTS"
_MOST_STARTS = 4


def restart_at_exit_if(is_due: Callable[[], bool]) -> None:
    """By then Snakemake has tidied up, and is back in the folder that it was started in."""
    starts, program = int(os.environ.get(_STARTS_VARIABLE, 1)), Path(sys.argv[0])

    def restart() -> None:
        if is_due():
            sys.stdout.flush()
            command = [sys.executable, "-m", "snakemake", *sys.argv[1:]]
            os.execve(sys.executable, command, os.environ | {_STARTS_VARIABLE: str(starts + 1)})

    # Only a command can be given again, and not a program that runs Snakemake within itself.
    if "snakemake" in (program.stem, program.parent.name) and starts < _MOST_STARTS:
        atexit.register(restart)

"""Starting Snakemake on a project."""

import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from smartem_lib.core.files import packaged
from smartem_lib.jobs.dotted import with_nested_config

_CORE_OPTIONS = ("-c", "--cores", "-j", "--jobs", "--profile")
# Snakemake would load these to read Snakefiles from a cloud, which takes a third of its start.
_CLOUD_READERS = ("smart_open.gcs", "smart_open.s3")


def _on_project(folder: Path, arguments: Sequence[str] = ()) -> list[str]:
    """Ours stand in for a Snakefile or a profile that the project lacks."""
    words = ["--directory", str(folder.absolute())]
    for option, own, ours in (
        ("--snakefile", "Snakefile", packaged("workflow") / "Snakefile"),
        ("--workflow-profile", "profiles/default", packaged("profiles") / "default"),
    ):
        if not any(argument.startswith(option) for argument in arguments):
            words += [option, str(folder.absolute() / own if (folder / own).exists() else ours)]
    return words


def launch(folder: Path, arguments: Sequence[str]) -> None:
    """Ends the process. `--verbose` gives Snakemake's usual output, not its debugging messages."""
    import cv2  # noqa: F401  A broken OpenCV should fail here, with a remedy, not inside a job.
    from snakemake.cli import main

    sys.modules.update(dict.fromkeys(_CLOUD_READERS))  # type: ignore[arg-type]
    arguments = with_nested_config(arguments)
    has_cores = any(argument.startswith(_CORE_OPTIONS) for argument in arguments)
    sys.argv = [
        "snakemake",
        *("--logger", "smartem"),
        *([] if has_cores else ["--cores", "all"]),
        *_on_project(folder, arguments),
        *("--logger-smartem-each-job" if word == "--verbose" else word for word in arguments),
    ]
    main()


def _summary(folder: Path, files: Sequence[Path], *options: str) -> list[dict[str, str]]:
    """Snakemake's row for each output that leads to these files. Empty if it cannot plan them."""
    names = [file.relative_to(folder).as_posix() for file in files]
    command = [sys.executable, "-m", "snakemake", *options, "--summary", *_on_project(folder)]
    printed = subprocess.run([*command, *names], capture_output=True, text=True, check=False).stdout
    table = (line for line in printed.splitlines() if "\t" in line)
    return list(csv.DictReader(table, delimiter="\t", quoting=csv.QUOTE_NONE))


def rules_that_made(folder: Path, files: Sequence[Path]) -> dict[Path, str]:
    """Of those files for which Snakemake has a record."""
    rows = _summary(folder, files) if files else []
    return {folder / row["output_file"]: row["rule"] for row in rows if row["rule"] != "-"}


def would_make(folder: Path, files: Sequence[Path], overrides: Mapping[str, Any]) -> bool:
    """Whether a run would make one of these files anew, or cannot even be planned."""
    with tempfile.TemporaryDirectory() as scratch:
        (settings := Path(scratch, "overrides.json")).write_text(json.dumps(overrides))
        rows = _summary(folder, files, "--configfile", str(settings), "--dry-run")
    return {row.get("plan") for row in rows} != {"no update"}

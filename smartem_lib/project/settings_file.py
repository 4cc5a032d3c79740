"""Writing what a command has found into a project's config.yaml."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from smartem_lib.config.edit import with_values
from smartem_lib.config.model import Config
from smartem_lib.config.read import read_config
from smartem_lib.core.files import replacing, write_bytes
from smartem_lib.core.text import read_text
from smartem_lib.project.folder import config_path
from smartem_lib.store.raw import RawStore


def write_settings(folder: Path, values: Mapping[str, Mapping[str, Any]]) -> Path:
    """The file is made if there is none, and otherwise its former text is kept beside it."""
    path = config_path(folder)
    text = read_text(path) if path.exists() else f"format_version: {Config().format_version}\n"
    with replacing(path) as partial:
        partial.write_text(with_values(text, values), "utf-8")
        read_config(partial)
        if path.exists():
            write_bytes(path.with_suffix(".previous.yaml"), path.read_bytes())
    return path


def holds_scans(folder: Path) -> bool:
    """Then its imaging settings can no longer change."""
    raw = RawStore(folder / "raw")
    recorded = raw.read_acquisition()
    return any(raw.committed_tiles(entry.name) for entry in (recorded.sections if recorded else ()))

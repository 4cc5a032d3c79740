"""Writing what a command has found into a project's config.yaml."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from smartem_lib.config.edit import with_values
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.config.model import Config
from smartem_lib.config.read import merged, read_config, read_values, retired_keys
from smartem_lib.core.files import replacing, unused_name, write_bytes
from smartem_lib.core.progress import note
from smartem_lib.core.text import read_text
from smartem_lib.project.folder import Project, config_path
from smartem_lib.store.raw import RawStore


def write_settings(folder: Path, values: Mapping[str, Mapping[str, Any]]) -> Path:
    """The file is made if there is none, and otherwise its former text is kept beside it."""
    path = config_path(folder)
    text = read_text(path) if path.exists() else ""
    retired = retired_keys(read_values(path)[0]) if text else []
    kept = {
        "format_version": Config().format_version,
        "imaging": _unstated_schedule(folder) if text else {},
    }
    with replacing(path) as partial:
        partial.write_text(with_values(text, merged(kept, values), retired), "utf-8")
        read_config(partial)
        if path.exists():
            write_bytes(unused_name(path.with_suffix(".previous.yaml")), path.read_bytes())
    return path


def migrate_config(folder: Path) -> None:
    """A file without a version is changed only if its scans need that."""
    values = read_values(config_path(folder))[0]
    is_older = str(values.get("format_version")) in ("1", "2") or retired_keys(values)
    if is_older or _unstated_schedule(folder):
        former = unused_name(config_path(folder).with_suffix(".previous.yaml"))
        path = write_settings(folder, {})
        note(
            "%s: is brought up to date. It keeps what you have set and what the scans were taken "
            "with, and all else has today's defaults. %s has its former text.",
            path.name,
            former.name,
        )


def _unstated_schedule(folder: Path) -> dict[str, Any]:
    """The keys that an older file has left to the defaults of its time."""
    path = config_path(folder)
    meant, stated = Project.open(folder).config.imaging, read_values(path)[0].get("imaging") or {}
    if meant == read_config(path).imaging:
        return {}
    return meant.model_dump(include=PAPER_SCHEDULE.keys() - stated.keys())


def holds_scans(folder: Path) -> bool:
    """Then its imaging settings can no longer change."""
    raw = RawStore(folder / "raw")
    recorded = raw.read_acquisition()
    return any(raw.committed_tiles(entry.name) for entry in (recorded.sections if recorded else ()))

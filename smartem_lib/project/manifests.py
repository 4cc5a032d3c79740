"""Comparing raw/ with the scans that the results were made from, which the manifests list."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record
from smartem_lib.project.folder import Project
from smartem_lib.project.scope import Scope


def manifests(project: Project) -> list[Path]:
    return sorted(project.results.glob("work/sections/z*.json"))


def _scans_behind(manifest: Path) -> dict[str, str]:
    """A damaged one names none. `smartem verify` finds it."""
    with suppress(SmartEMError, KeyError):
        return dict(read_record(manifest)["sections"])
    return {}


def require_scans_of_results(project: Project, planned: Collection[str]) -> None:
    """Otherwise a raw/ that has been moved away would be imaged all over again."""
    raw = project.raw_store
    for name in (name for path in manifests(project) for name in _scans_behind(path)):
        if name in planned and not ((raw.root / name).exists() or raw.committed_tiles(name)):
            raise SmartEMError(
                f"{raw.root}: has no trace of section {name}, from which the results were made. "
                "Put raw/ back, with its journal.jsonl. To image everything again on purpose, "
                "move results/ away too."
            )


def made_from_other_scans(scope: Scope) -> dict[Path, str]:
    """The manifests that raw/ no longer matches, each with the first section that differs."""
    raw, found = scope.project.raw_store, dict[Path, str]()
    for batch in scope.batches(scope.z):
        manifest = scope.project.results / "work" / "sections" / f"{batch}.json"
        for name, digest in _scans_behind(manifest).items():
            if name in scope.z and raw.mosaic_digest(name) != digest:
                found.setdefault(manifest, name)
    return found

"""Nothing takes a volume out of the project that the next run would make anew."""

from typing import Any

from smartem_lib.config.read import merged
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import content_digest, file_digest, read_record
from smartem_lib.core.progress import log
from smartem_lib.core.text import quoted
from smartem_lib.jobs.launch import would_make
from smartem_lib.project.folder import LAST_RUN, Project, config_path
from smartem_lib.runs.provenance import CHANGE_NO_RESULT
from smartem_lib.store.inventory import INVENTORIES


def require_current(project: Project, volume: str) -> None:
    folder, provenance = project.volume_path(volume), project.results / "provenance.json"
    if volume in project.config.volumes_switched_off:
        raise SmartEMError(
            f"{folder}: is left from a stage that is switched off. Switch it on in config.yaml, "
            "and run the analysis."
        )
    files = [folder / "zarr.json", *sorted((folder / INVENTORIES).glob("*.json"))]
    last_run = read_record(path) if (path := project.root / LAST_RUN).exists() else None
    if provenance.exists():
        is_last = (
            not last_run or max(p.stat().st_mtime for p in files) <= provenance.stat().st_mtime
        )
        if is_last and _still_holds(read_record(provenance), project):
            return
    elif not last_run:
        log.warning("%s: has no record of its settings, so it may be out of date.", folder)
        return
    # Settings from the last run's command line count, until config.yaml changes.
    is_same = last_run and last_run.get("config") == file_digest(config_path(project.root))
    if would_make(project.root, files, last_run["overrides"] if last_run and is_same else {}):
        raise SmartEMError(
            f"{folder}: is out of date, because edits, settings or scans have changed since it was "
            f"made. Run `smartem run {quoted(project.root)} analysis` first."
        )


def _still_holds(provenance: dict[str, Any], project: Project) -> bool:
    """This spares asking Snakemake, and holds for a copy that lacks its records, or raw/."""
    config, before = project.config, provenance["settings"]
    # An older release had other defaults, so then only what the user has set can be compared.
    is_older = before["format_version"] != config.format_version
    left_out = {*CHANGE_NO_RESULT, "format_version"}
    settings = config.model_dump(mode="json", exclude=left_out, exclude_unset=is_older)
    inputs, raw = dict(provenance["inputs"]), project.raw_store
    scans, recorded = inputs.pop("sections"), raw.read_acquisition()
    models = [model for model in provenance["models"].values() if not model["is_starter"]]
    files = {project.path(each["file"]): each["sha256"] for each in (*inputs.values(), *models)}
    return (
        (merged(before, settings) if is_older else before | settings) == before
        and all(content_digest(path) == digest for path, digest in files.items() if path.exists())
        and all(
            raw.mosaic_digest(entry.name) in (None, scans.get(entry.name))
            for entry in (recorded.sections if recorded else ())
        )
    )

"""Results that no longer follow from their inputs, where Snakemake cannot see that by itself."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from smartem_lib.jobs.job import RECEIPTS
from smartem_lib.config.read import merged
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import content_digest, file_digest, read_record
from smartem_lib.core.progress import log, note
from smartem_lib.core.text import quoted
from smartem_lib.core.version import PACKAGE, RESULT_CHANGED_IN, release_number
from smartem_lib.jobs.launch import would_make
from smartem_lib.project.folder import LAST_RUN, Project, config_path
from smartem_lib.project.provenance import CHANGE_NO_RESULT
from smartem_lib.project.scope import Scope
from smartem_lib.store.inventory import INVENTORIES, OWN_INVENTORY, read_inventory

_SYNAPSE_TABLES = ("synapses", "autapses", "partners", "connections")


def made_by_outdated_release(project: Project) -> Iterator[Path]:
    """The outputs of jobs whose rule gives another result today."""
    for rule, changed_in in RESULT_CHANGED_IN.items():
        for receipt in (project.root / RECEIPTS).glob(f"{rule}.*json"):
            with suppress(SmartEMError):  # The search for damage names it.
                made_by = read_record(receipt).get("versions", {}).get(PACKAGE, "0")
                if release_number(made_by) < release_number(changed_in):
                    # What has changed since comes from a lab's rule, which leaves no receipt.
                    for file in read_inventory(receipt):
                        if not file.damage(by_checksum=True):
                            yield file.path
                            yield from [file.path.parent] * (file.path.name == OWN_INVENTORY)


def switched_off(scope: Scope) -> list[Path]:
    """Where the results of the stages and batches that do not run would lie."""
    plan, project, config, names = scope.plan, scope.project, scope.project.config, []
    masked = {path.parent.name for path in project.results.glob(f"qc/masks/*/{OWN_INVENTORY}")}
    for batch in sorted(masked.difference(scope.batches(scope.all_reference))):
        names += [f"qc/masks/{batch}"]
        names += [f"work/{table}/{batch}.parquet" for table in ("judged", "findings")]
    if not config.synapses.enabled:
        names += [f"tables/{name}.{end}" for name in _SYNAPSE_TABLES for end in ("csv", "parquet")]
        names += ["tables/connectome.graphml", "precomputed/synapses"]
        names += ["graph/synapses.parquet", "graph/sites.parquet"]
    if config.agglomerate.method != "affinities":
        names += ["graph/objects.parquet", "graph/joins.parquet"]
    if not config.proofreading.skeletons:
        names += ["graph/skeletons.parquet", "qc/skeletons.csv"]
    if "spoiled" not in plan.corrections:
        names += ["qc/masks", "work/judged", "work/findings"]
    if "order" not in plan.corrections:
        names += ["work/order.parquet"]
    unused = {"inpainting", "isotropic"}.difference(config.restore.roles)
    names += [f"models/{role}.safetensors" for role in sorted(unused)]
    copied = config.export.copies(sum(entry.pixels for entry in plan.entries.values()))
    names += [f"precomputed/{name}" for name in ("fast", "fused") if name not in copied]
    paths = [project.results / name for name in names]
    if "neurons" not in copied:
        kept = ("mesh", "skeletons", "properties")
        paths += [p for p in project.results.glob("precomputed/neurons/*") if p.name not in kept]
    return paths + list(map(project.volume_path, config.volumes_switched_off))


def remove_switched_off(scope: Scope) -> None:
    """They would look current. Their jobs' receipts go with them."""
    project = scope.project
    if not (left := [path for path in switched_off(scope) if path.exists()]):
        return
    for receipt in (project.root / RECEIPTS).glob("*.json"):
        with suppress(SmartEMError):
            files = [file.path for file in read_inventory(receipt)]
            if files and all(any(map(file.is_relative_to, left)) for file in files):
                receipt.unlink()
    for path in left:
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
    names = ", ".join(path.relative_to(project.results).as_posix() for path in left)
    note("These results are deleted, because their stages or sections are switched off: %s.", names)


def require_current(project: Project, volume: str) -> None:
    """Nothing takes a volume out of the project that the next run would make anew."""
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

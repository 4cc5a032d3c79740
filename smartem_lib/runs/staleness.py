"""Results that must be made anew, where Snakemake cannot see that by itself.

Each is compared with its job's receipt: with the files that the job wrote, the scans that it read
and the release that ran it. This only looks. A run then has Snakemake force those jobs.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.progress import log, progress
from smartem_lib.core.version import PACKAGE, RESULT_CHANGED_IN, release_number
from smartem_lib.jobs.launch import rules_that_made
from smartem_lib.project.folder import Project
from smartem_lib.runs.cleaning import cleaned
from smartem_lib.runs.scope import Scope
from smartem_lib.runs.switched_off import switched_off
from smartem_lib.store.inventory import INVENTORIES, OWN_INVENTORY, read_inventory
from smartem_lib.store.receipts import is_as_written, read_receipts

_VERIFIED = Path("results", ".damaged.json")
_MANIFESTS = Path("results", "work", "sections")
_MAX_LISTED = 5
_WITH_USERS_FILES = ("results/meshes", "results/skeletons", "results/qc/figures")


def manifests(project: Project) -> list[Path]:
    return sorted((project.root / _MANIFESTS).glob("z*.json"))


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


class _Outputs:
    """The files and folders in results/ that jobs were declared to write, and that still count."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._project = scope, scope.project
        self._batches = {
            OVERVIEW: set(scope.batches(scope.all_reference)),
            "zones": set(scope.batches(scope.all_usable, "synapses")),
        }
        self._any, self._fine = scope.every_batch(scope.z), set(scope.batches(scope.all_usable))
        self._unwanted = [*switched_off(scope), *cleaned(self._project)]
        self.receipts = read_receipts(self._project.root)
        known = {*self.receipts, *_with_inventories(self._project), *manifests(self._project)}
        self.paths = sorted(filter(self._counts, known))

    def _counts(self, output: Path) -> bool:
        results = self._project.results
        if not output.is_relative_to(results) or any(map(output.is_relative_to, self._unwanted)):
            return False
        if not re.fullmatch(r"z\d+(x\d+)?", output.stem):
            return True
        folder, name = output.relative_to(results).parts[:2]
        if folder != "volumes":
            return output.stem in self._any
        return output.stem in self._batches.get(name.removesuffix(".ome.zarr"), self._fine)

    def damage(self, output: Path, thorough: bool) -> list[str]:
        """Unless `thorough`, only the sizes of the files that Snakemake does not see."""
        receipt = self.receipts.get(output) if thorough else None
        if receipt and (damage := receipt.outputs[output].damage(by_checksum=True)):
            return [damage if output.exists() else f"{output}: is missing."]
        inventory = _inventory_of(output)
        if not (inventory and inventory.exists() and output.exists()):
            return []
        try:
            listed = read_inventory(inventory)
        except SmartEMError:
            return [f"{inventory}: is damaged."]
        return [damage for file in listed if (damage := file.damage(thorough))]

    def other_scans(self, output: Path) -> list[str]:
        raw, is_manifest = self._project.raw_store, output.parent == self._project.root / _MANIFESTS
        return [
            f"{raw.root / name}: holds other scans than the results were made from."
            for name, digest in (_scans_behind(output) if is_manifest else {}).items()
            if name in self._scope.z and raw.mosaic_digest(name) != digest
        ]

    def is_outdated(self, output: Path) -> bool:
        """What has changed since its receipt comes from a lab's rule, which leaves none."""
        if not (receipt := self.receipts.get(output)) or receipt.rule not in RESULT_CHANGED_IN:
            return False
        made_by, changed_in = receipt.versions[PACKAGE], RESULT_CHANGED_IN[receipt.rule]
        return release_number(made_by) < release_number(changed_in) and is_as_written(
            output, receipt
        )


def _with_inventories(project: Project) -> Iterator[Path]:
    """The outputs that later jobs read, and that tell of their own damage if a receipt is lost."""
    yield from project.results.glob(f"volumes/*/{INVENTORIES}/*.json")
    for folders in ("work/*", "work/*/*", "qc/masks/*"):
        yield from (own.parent for own in project.results.glob(f"{folders}/{OWN_INVENTORY}"))


def _inventory_of(output: Path) -> Path | None:
    if output.parent.name == INVENTORIES:
        return output
    if output.name == "zarr.json":
        return output.with_name(OWN_INVENTORY)
    return output / OWN_INVENTORY if output.is_dir() else None


def stale_outputs(scope: Scope) -> list[str]:
    """As the rules name them. Damage draws a warning."""
    root, outputs = scope.project.root, _Outputs(scope)
    suspects, stale, damage = _found_by_verify(root), [], []
    for output in outputs.paths:
        damage += (own := outputs.damage(output, thorough=output in suspects))
        if own or outputs.other_scans(output) or outputs.is_outdated(output):
            name = output.relative_to(root).as_posix()
            stale.append(f"{name}/{OWN_INVENTORY}" if name in _WITH_USERS_FILES else name)
    if damage:
        log.warning(
            "%s damaged result(s) must be made anew:\n  %s",
            f"{len(damage):,}",
            "\n  ".join(damage[:_MAX_LISTED] + ["and others"] * (len(damage) > _MAX_LISTED)),
        )
    return stale


def _found_by_verify(root: Path) -> set[Path]:
    """Without those that have been written since."""
    if not (record := root / _VERIFIED).exists():
        return set()
    found = (root / name for name in read_record(record)["outputs"])
    return {p for p in found if not p.exists() or p.stat().st_mtime <= record.stat().st_mtime}


def verify_results(scope: Scope) -> tuple[int, list[str]]:
    """The number of results that are whole, and the problems. The next run mends those."""
    root, outputs = scope.project.root, _Outputs(scope)
    found = {
        output: problems
        for output in progress(outputs.paths, "verify results", len(outputs.paths))
        if (problems := outputs.damage(output, thorough=True))
    }
    for receipt in _receipts_of_replaced_rules(root, outputs, found):
        for output in [path for path, own in outputs.receipts.items() if own.path == receipt]:
            found.pop(output, None)
        receipt.unlink()
    if found:
        names = [output.relative_to(root).as_posix() for output in found]
        write_record(root / _VERIFIED, {"outputs": names})
    problems = [*chain(*found.values()), *chain(*map(outputs.other_scans, outputs.paths))]
    return len(outputs.paths) - len(found), problems


def _receipts_of_replaced_rules(
    root: Path, outputs: _Outputs, changed: Collection[Path]
) -> set[Path]:
    """A lab's own rule has taken their place, so those changes are no damage."""
    doubted = (outputs.receipts[path] for path in changed if path in outputs.receipts)
    receipts = {path: own for own in doubted for path in own.outputs if path.exists()}
    return {
        receipts[path].path
        for path, rule in rules_that_made(root, list(receipts)).items()
        if path in receipts and rule != receipts[path].rule
    }

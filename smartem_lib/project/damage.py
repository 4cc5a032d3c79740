"""Finding results that are not as their jobs wrote them, so that Snakemake makes them anew."""

import re
import shutil
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

from smartem_lib.jobs.job import RECEIPTS
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.progress import log, progress
from smartem_lib.jobs.launch import rules_that_made
from smartem_lib.project.cleaning import cleaned
from smartem_lib.project.folder import Project
from smartem_lib.project.manifests import made_from_other_scans
from smartem_lib.project.scope import Scope
from smartem_lib.project.staleness import switched_off
from smartem_lib.store.inventory import (
    INVENTORIES,
    OWN_INVENTORY,
    Listed,
    read_inventory,
    remove_listed,
)

_FOUND = ".damaged.json"
_MAX_LISTED = 5
_WITH_USERS_FILES = ("meshes", "skeletons", "qc/figures")


class _Outputs:
    """The files and folders in results/ that jobs were declared to write, and that still count."""

    def __init__(self, scope: Scope) -> None:
        self._results = scope.project.results
        self._batches = {
            OVERVIEW: set(scope.batches(scope.all_reference)),
            "zones": set(scope.batches(scope.all_usable, "synapses")),
        }
        self._any, self._fine = scope.every_batch(scope.z), set(scope.batches(scope.all_usable))
        self._unwanted = [*switched_off(scope), *cleaned(scope.project)]
        self.receipts: dict[Path, Path] = {}
        self._as_written: dict[Path, Listed] = {}
        for receipt in sorted((scope.project.root / RECEIPTS).glob("*.json")):
            try:
                for file in read_inventory(receipt):
                    is_of_folder = file.path.name == OWN_INVENTORY
                    output = file.path.parent if is_of_folder else file.path
                    self.receipts[output], self._as_written[output] = receipt, file
            except SmartEMError:
                log.warning("%s: is damaged, so that job's results cannot be checked.", receipt)

    def __iter__(self) -> Iterator[Path]:
        inventories = self._results.glob(f"volumes/*/{INVENTORIES}/*.json")
        return filter(self._counts, sorted({*self.receipts, *inventories}))

    def _counts(self, output: Path) -> bool:
        if not output.is_relative_to(self._results):
            return False
        if any(map(output.is_relative_to, self._unwanted)):
            return False
        if not re.fullmatch(r"z\d+(x\d+)?", output.stem):
            return True
        folder, name = output.relative_to(self._results).parts[:2]
        if folder != "volumes":
            return output.stem in self._any
        return output.stem in self._batches.get(name.removesuffix(".ome.zarr"), self._fine)

    def problems(self, output: Path, thorough: bool) -> list[str]:
        """Unless `thorough`, only the sizes of the files that Snakemake does not see."""
        as_written = self._as_written.get(output) if thorough else None
        if as_written and (damage := as_written.damage(by_checksum=True)):
            return [damage if output.exists() else f"{output}: is missing."]
        inventory = _inventory_of(output)
        if not (inventory and inventory.exists() and output.exists()):
            return []
        try:
            listed = read_inventory(inventory)
        except SmartEMError:
            return [f"{inventory}: is damaged."]
        return [damage for file in listed if (damage := file.damage(thorough))]


def _inventory_of(output: Path) -> Path | None:
    if output.parent.name == INVENTORIES:
        return output
    if output.name == "zarr.json":
        return output.with_name(OWN_INVENTORY)
    return output / OWN_INVENTORY if output.is_dir() else None


def is_as_written(project: Project, output: Path) -> bool:
    """Whether a job has written this very file. The receipt is named after the file's stem."""
    receipts = (project.root / RECEIPTS).glob(f"*.{output.stem}.json")
    listed = (file for receipt in receipts for file in read_inventory(receipt))
    return any(file.path == output and not file.damage(by_checksum=True) for file in listed)


def verify_results(scope: Scope) -> tuple[int, list[str]]:
    """The number of results that are whole, and the problems. The next run mends those."""
    project, outputs = scope.project, _Outputs(scope)
    checked = list(outputs)
    found = {
        output: problems
        for output in progress(checked, "verify results", len(checked))
        if (problems := outputs.problems(output, thorough=True))
    }
    for receipt in _outdated_receipts(project, outputs, found):
        found = {path: own for path, own in found.items() if outputs.receipts.get(path) != receipt}
        receipt.unlink()
    if found:
        names = [output.relative_to(project.root).as_posix() for output in found]
        write_record(project.results / _FOUND, {"outputs": names})
    outdated = [
        f"{project.raw / name}: holds other scans than the results were made from."
        for name in made_from_other_scans(scope).values()
    ]
    return len(checked) - len(found), [*chain(*found.values()), *outdated]


def _outdated_receipts(project: Project, outputs: _Outputs, damaged: Collection[Path]) -> set[Path]:
    """Those of jobs whose place a lab's own rule has taken since."""
    doubted = {outputs.receipts[path] for path in damaged if path in outputs.receipts}
    files = [path for path, own in outputs.receipts.items() if own in doubted and path.exists()]
    return {
        outputs.receipts[path]
        for path, rule in rules_that_made(project.root, files).items()
        if path in files and rule != read_record(outputs.receipts[path])["rule"]
    }


def clear_damage(scope: Scope, only_warn: bool) -> list[str]:
    """Take away each output that has lost a file, or that `verify_results` has found damaged."""
    project, outputs = scope.project, _Outputs(scope)
    record = project.results / _FOUND
    suspects = set(read_record(record)["outputs"] if record.exists() else ())
    names, problems = [], []
    for output in outputs:
        name = output.relative_to(project.root).as_posix()
        if own := outputs.problems(output, thorough=name in suspects):
            names.append(name)
            problems += own
    if problems:
        log.warning(
            "%s damaged result(s) %s made anew:\n  %s",
            f"{len(problems):,}",
            "would be, in a real run," if only_warn else "will be",
            "\n  ".join(problems[:_MAX_LISTED] + ["and others"] * (len(problems) > _MAX_LISTED)),
        )
    shared = [f"results/{name}" for name in _WITH_USERS_FILES]
    names = [f"{name}/{OWN_INVENTORY}" if name in shared else name for name in names]
    if only_warn:
        return names
    for output in (project.root / name for name in names):
        if output.name == OWN_INVENTORY:
            remove_listed(output)
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)
    record.unlink(missing_ok=True)
    return names

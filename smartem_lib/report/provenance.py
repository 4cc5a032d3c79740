"""provenance.json: all that a paper has to say of how the results were made."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record
from smartem_lib.core.version import installed_versions
from smartem_lib.store.receipts import read_receipts

# The rules of other targets, and those that only describe the results.
_NOT_OF_THE_ANALYSIS = {
    *("montage", "sweep_thresholds", "export_cave", "export_catmaid"),
    *("acquire_fields", "collect_fields", "train_model", "try_schedules"),
    *("acquire_sections", "collect_sections", "export_provenance", "export_report"),
}


def software_of(root: Path, batches: Collection[str]) -> dict[str, Any]:
    """The `versions` of the last job, and those that differ in the rules `run_earlier`."""
    jobs = []
    for receipt in read_receipts(root).values():
        batch = receipt.path.stem.partition(".")[2]
        is_of_batch = batch[1:2].isdecimal()
        if receipt.rule not in _NOT_OF_THE_ANALYSIS and (batch in batches or not is_of_batch):
            jobs.append((receipt.rule, receipt.versions))
    versions, earlier = jobs[-1][1] if jobs else installed_versions(), {}
    for rule, own in sorted(jobs, key=lambda job: job[0]):
        if differing := {name: own[name] for name in own if own[name] != versions.get(name)}:
            earlier[rule] = differing
    return {"versions": versions, "run_earlier": earlier}


def whole_provenance(
    root: Path, batches: Collection[str], known: Mapping[str, Any], manifests: Iterable[Path]
) -> dict[str, Any]:
    """What was `known` before the run, with the software and the scans."""
    sections = {
        name: digest
        for manifest in manifests
        for name, digest in read_record(manifest, remedy=MEND)["sections"].items()
    }
    inputs = {"sections": sections, **known["inputs"]}
    return {**software_of(root, batches), **known, "inputs": inputs}

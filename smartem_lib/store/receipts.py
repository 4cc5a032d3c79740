"""Receipts: for each finished job, what it wrote, with which software, and what that took."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record
from smartem_lib.core.progress import log
from smartem_lib.core.version import PACKAGE, installed_versions
from smartem_lib.core.workers import Workers
from smartem_lib.store.inventory import OWN_INVENTORY, Listed, read_inventory, write_inventory

RECEIPTS = Path("results", "receipts")


class Receipt(NamedTuple):
    path: Path
    rule: str
    versions: dict[str, str]
    outputs: dict[Path, Listed]
    """A folder is listed by its own inventory."""


def write_receipt(path: Path, rule: str, outputs: Iterable[Path], **costs: Any) -> None:
    files = [output / OWN_INVENTORY if output.is_dir() else output for output in outputs]
    about = {"rule": rule, "versions": installed_versions(), **costs}
    write_inventory(path, filter(Path.exists, files), Workers(), **about)


def read_receipts(root: Path) -> dict[Path, Receipt]:
    """For each output, that of the last job to write it. The oldest come first."""
    receipts: dict[Path, Receipt] = {}
    for path in sorted((root / RECEIPTS).glob("[!.]*.json"), key=lambda own: own.stat().st_mtime):
        try:
            record, files = read_record(path), read_inventory(path)
        except SmartEMError:
            log.warning("%s: is damaged, so that job's results cannot be checked.", path)
            continue
        outputs = {f.path.parent if f.path.name == OWN_INVENTORY else f.path: f for f in files}
        versions = record.get("versions", {PACKAGE: "0.4.1 or earlier"})
        for output in outputs:
            receipts.pop(output, None)
            receipts[output] = Receipt(path, record["rule"], versions, outputs)
    return receipts


def is_as_written(output: Path, receipt: Receipt | None) -> bool:
    return bool(receipt and not receipt.outputs[output].damage(by_checksum=True))

"""Inventories: lists of the files that a job wrote, with their sizes and checksums."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from smartem_lib.core.errors import MEND, SmartEMError
from smartem_lib.core.files import file_digest, read_record, unused_name, write_record
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers

INVENTORIES = "inventory"
"""The folder, within a volume, that holds an inventory for each job that filled it."""
OWN_INVENTORY = ".inventory.json"
"""That of a folder which one job wrote."""

_FILES_PER_TASK = 200


class Listed(NamedTuple):
    path: Path
    size: int
    sha256: str

    def damage(self, by_checksum: bool = False) -> str | None:
        """What is wrong with the file, if anything."""
        try:
            size = self.path.stat().st_size
        except OSError:
            return f"{self.path}: is missing."
        if size != self.size:
            return f"{self.path}: has {size:,} bytes, but was written with {self.size:,}."
        if by_checksum and file_digest(self.path) != self.sha256:
            return f"{self.path}: has changed since it was written."
        return None


def write_inventory(path: Path, files: Iterable[Path], workers: Workers, **about: Any) -> None:
    """Its paths start from its own folder, so that the project can move."""
    files = sorted(files)
    groups = [files[n : n + _FILES_PER_TASK] for n in range(0, len(files), _FILES_PER_TASK)]
    listed = {
        Path(os.path.relpath(file.path, path.parent)).as_posix(): [file.size, file.sha256]
        for group in workers.stream(_measured, groups, "checksums")
        for file in group
    }
    write_record(path, about | {"files": listed})


def _measured(files: list[Path]) -> list[Listed]:
    return [Listed(file, file.stat().st_size, file_digest(file)) for file in files]


def read_inventory(path: Path) -> list[Listed]:
    """An empty file lists nothing, so that a lab's rule can just touch it."""
    if path.is_file() and not path.stat().st_size:
        return []
    return [
        Listed(Path(os.path.normpath(path.parent / name)), *about)
        for name, about in read_record(path, remedy=MEND)["files"].items()
    ]


def files_under(folder: Path) -> list[Path]:
    """Without hidden ones, which are Snakemake's or were left half-written."""
    return [path for path in folder.rglob("[!.]*") if path.is_file()]


def _unfinished(folder: Path, workers: Workers) -> Path:
    place = workers.scratch / "unfinished" / folder.parent.name / folder.name
    place.mkdir(parents=True, exist_ok=True)
    return place


def _finish(unfinished: Path, workers: Workers) -> None:
    for leftover in unfinished.rglob(".*.partial*"):
        leftover.unlink()
    write_inventory(unfinished / OWN_INVENTORY, files_under(unfinished), workers)


@contextmanager
def building(folder: Path, workers: Workers) -> Iterator[Path]:
    """Yield a place to write in, which then becomes `folder`.

    Snakemake deletes the outputs of a killed job, and with them would go its finished work.
    """
    yield (unfinished := _unfinished(folder, workers))
    _finish(unfinished, workers)
    shutil.rmtree(folder, ignore_errors=True)
    folder.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(unfinished, folder)


@contextmanager
def building_beside_others(inventory: Path, workers: Workers) -> Iterator[Path]:
    """Like `building`, for a folder without subfolders in which people keep files of their own.

    Only what its inventory lists is replaced.
    """
    yield (unfinished := _unfinished(folder := inventory.parent, workers))
    _finish(unfinished, workers)
    remove_listed(inventory)
    names = [file.name for file in files_under(unfinished)]
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        aside = folder.rename(unused_name(folder))
        log.warning("%s: is no result of ours, so its folder is now %s.", folder / taken[0], aside)
    folder.mkdir(parents=True, exist_ok=True)
    for name in (OWN_INVENTORY, *names):  # The list goes first, so that a kill leaves no stray.
        shutil.move(unfinished / name, folder / name)


def remove_listed(inventory: Path) -> None:
    """With the inventory itself. A damaged one lists nothing."""
    with suppress(SmartEMError):
        for file in read_inventory(inventory):
            file.path.unlink(missing_ok=True)
    inventory.unlink(missing_ok=True)

"""Tiles that an import left where they were. raw/ then holds a link and a checksum for each."""

from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.geometry import Box
from smartem_lib.readers.containers.formats import MRC_SUFFIXES
from smartem_lib.readers.images import Page

SOURCE_RECORD = "source.json"


def note_source(raw: Path, folder: Path) -> None:
    """The links start from this one place, so that a source that has moved is easy to follow."""
    write_record(raw / SOURCE_RECORD, {"folder": str(folder)})


def link_to(page: Page, box: Box, folder: Path) -> dict[str, Any]:
    file = page.path.resolve()
    inside = file.relative_to(folder) if file.is_relative_to(folder) else file
    own = {key: value for key, value in vars(page).items() if key != "path"}
    return {"file": inside.as_posix(), "page": own, "box": list(box)}


def follow_link(tile: Path, link: dict[str, Any], version: int) -> np.ndarray:
    record = tile.parents[1] / SOURCE_RECORD
    file = Path(read_record(record)["folder"], link["file"])
    if not file.exists():
        raise SmartEMError(
            f"{file}: is missing, and {tile} links to it. Put it back, or if the whole source has "
            f"moved, write its new place into {record}."
        )
    page = link["page"]
    if file.suffix.lower() in MRC_SUFFIXES and version < 4:
        # Version 2 took every MRC file's first row for the top one, and version 3 for the bottom.
        page = page | {"is_mirrored": Page(file, **page).header().rows_run_up == (version == 2)}
    return next(Page(file, **page).read_parts([Box(*link["box"])]))

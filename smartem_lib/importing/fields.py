"""Copying the reference's multi-dwell images into a project, as calibration fields."""

from pathlib import Path
from typing import Any

import cc3d
import numpy as np

from smartem_lib.acquire.fields import field_name, finish_fields, registered
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.readers.multidwell import read_fields
from smartem_lib.store.fields import common_area
from smartem_lib.store.pictures import write_image
from smartem_lib.store.raw import CALIBRATION, RawStore, TileRecord
from smartem_lib.store.tile_file import write_tile


def import_fields(source: Path, folder: Path, pixel_nm: float) -> dict[str, Any]:
    """Fill raw/ and, from membrane masks, labels/. Returns the config values that describe them."""
    raw, names, dwells_ns, values = RawStore(folder / "raw"), [], None, {}
    if raw.tile_names(CALIBRATION):
        raise SmartEMError(
            f"{raw.root}: holds calibration fields already. Import into a new folder."
        )
    for number, (frames, membranes) in enumerate(read_fields(source)):
        names.append(name := field_name(number))
        dwells_ns = dwells_ns or [dwell_ns for dwell_ns, _ in frames]
        if [ns for ns, _ in frames] != dwells_ns or len({image.shape for _, image in frames}) > 1:
            raise SmartEMError(
                f"{source}: place {number + 1} lacks one of the dwells {dwells_ns} ns, "
                "or has two sizes. Mend or remove it."
            )
        if len(set(dwells_ns)) < 3:
            raise SmartEMError(
                f"{source}: has under three dwells. If it is an error network's set, "
                "name it in training.error_examples."
            )
        scans, path = registered(frames, name), raw.tile_path(CALIBRATION, name)
        write_tile(path, scans, TileRecord(name=name, box=Box.of(scans.scan.shape)))
        if membranes is not None:
            cells = cc3d.connected_components(~membranes, connectivity=4).astype(np.uint32)
            write_image(folder / "labels" / f"{name}.tif", cells[common_area(scans).slices])
            values["training"] = {"labels": "labels"}
    if not names:
        raise SmartEMError(f"{source}: holds no regions. Check the file.")
    finish_fields(raw, names, pixel_nm)
    log.info("Imported %d calibration fields at %s ns.", len(names), dwells_ns)
    return values | {"calibration": {"fields": max(len(names), 2), "dwells_ns": dwells_ns}}

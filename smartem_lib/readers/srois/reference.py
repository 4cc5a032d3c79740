"""The reference SmartEM's target lists, as JSON or as a MATLAB file."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import StagePosition
from smartem_lib.core.progress import log
from smartem_lib.core.text import read_bytes, read_text
from smartem_lib.readers.srois.sroi import Sroi, default_name

_WIDTHS = {
    "coordinates": 5,
    "scan_rotations": 1,
    "focus_val": 1,
    "stigmations": 2,
    "contrasts": 1,
    "brightness": 1,
}
_MATLAB_FIELDS = {
    "coordinates": [
        f"tempstagecoords.{axis}" for axis in ("xpos_m", "ypos_m", "zpos_m", "rpos_rad", "tpos_rad")
    ],
    "scan_rotations": ["scanrot"],
    "focus_val": ["imaging.focus"],
    "stigmations": ["imaging.stigx", "imaging.stigy"],
    "contrasts": ["imaging.contrast"],
    "brightness": ["imaging.brightness"],
}
_PERCENT = 100


def read_reference_json(path: Path) -> dict[str, Sroi]:
    try:
        lists = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise SmartEMError(f"{path}: is not valid JSON ({error}). Export it again.") from error
    return _targets(path, lists if isinstance(lists, dict) else {})


def read_reference_mat(path: Path) -> dict[str, Sroi]:
    content = read_bytes(path)
    try:
        reader = _hdf5_fields if b"\x89HDF" in (content[:4], content[512:516]) else _classic_fields
        count, field = reader(io.BytesIO(content))
        lists = {
            key: [[field(index, name) for name in names] for index in range(count)]
            for key, names in _MATLAB_FIELDS.items()
        }
    except Exception as error:  # Both readers raise many kinds on a foreign or damaged file.
        raise SmartEMError(
            f"{path}: is not a MATLAB target list ({type(error).__name__}: {error}). It needs a "
            "struct array `target` with scanrot, tempstagecoords and imaging."
        ) from error
    return _targets(path, lists)


def _classic_fields(stream: io.BytesIO) -> tuple[int, Callable[[int, str], float]]:
    targets = scipy.io.loadmat(stream, simplify_cells=True, variable_names=["target"])["target"]
    targets = [targets] if isinstance(targets, dict) else targets

    def field(index: int, name: str) -> float:
        value = targets[index]
        for part in name.split("."):
            value = value[part]
        return float(value)

    return len(targets), field


def _hdf5_fields(stream: io.BytesIO) -> tuple[int, Callable[[int, str], float]]:
    """MATLAB v7.3 stores each field of a struct array as a table of references."""
    import h5py

    file = h5py.File(stream)

    def field(index: int, name: str) -> float:
        node = file["target"]
        for part in name.split("."):
            node = node[part]
            if isinstance(node, h5py.Dataset) and h5py.check_dtype(ref=node.dtype):
                node = file[node[()].ravel()[index]]
        return float(node[()].item())

    return file["target/scanrot"].size, field


def _column(path: Path, lists: dict[str, Any], key: str, count: int) -> list[list[Any]]:
    width = _WIDTHS[key]
    if key not in lists:
        return [[None] * width] * count
    entries = lists[key]
    if not isinstance(entries, list) or len(entries) != count:
        # The reference's exporter writes a lone target's pair as a column.
        if count != 1 or not isinstance(entries, list) or len(entries) != width:
            raise SmartEMError(f"{path}: '{key}' must list one entry for each of {count} targets.")
        log.warning("%s: '%s' is a column; it is read as the one target's values.", path, key)
        entries = [entries]
    rows = []
    for number, entry in enumerate(entries, 1):
        try:
            row = np.array(entry, float).reshape(width)
        except (ValueError, TypeError, OverflowError):
            row = np.array([np.nan])
        if not np.isfinite(row).all():
            raise SmartEMError(
                f"{path}, target {number}: '{key}' must be {width} finite number(s), "
                f"not {entry!r:.80}."
            )
        rows.append(row.tolist())
    return rows


def _targets(path: Path, lists: dict[str, Any]) -> dict[str, Sroi]:
    for key in ("coordinates", "scan_rotations"):
        if not isinstance(lists.get(key), list):
            raise SmartEMError(f"{path}: has no list '{key}'. Give the reference's target list.")
    columns = [_column(path, lists, key, len(lists["coordinates"])) for key in _WIDTHS]
    return {
        f"target {index + 1}": Sroi(
            name=default_name(index),
            position=StagePosition(*position),
            is_first_tile=True,
            scan_rotation_rad=turn,
            focus_m=focus,
            stigmator=None if stigmator[0] is None else (stigmator[0], stigmator[1]),
            contrast=contrast and contrast / _PERCENT,
            brightness=brightness and brightness / _PERCENT,
        )
        for index, (
            position,
            (turn,),
            (focus,),
            stigmator,
            (contrast,),
            (brightness,),
        ) in enumerate(zip(*columns, strict=True))
    }

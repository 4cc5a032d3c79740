"""What HDF5, Zarr and N5 share: a tree of arrays, whose attributes follow several conventions."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.text import natural_key
from smartem_lib.readers.containers.stack import Header, Stack, length_nm, offset_nm

_LABEL_NAME = re.compile(r"label|seg|mask|neuron|cleft", re.IGNORECASE)
_CHANNEL_NAME = re.compile(r"(.*[^a-z])?(c|ch|channel|det|detector)[ _-]?#", re.IGNORECASE)
_LEVEL_NAME = re.compile(r"((?:.*/)?s?)(\d+)")
_LEAST_NM = 0.5
_SIZE_KEYS = {
    "element_size_um": "um",
    "resolution": "nm",
    "voxel_size": "nm",
    "pixelResolution": "nm",
}


def named_axes(names: object, dimensions: int) -> str | None:
    """One letter for each axis, if `names` gives y and x among them."""
    if isinstance(names, bytes):
        names = names.decode()
    if isinstance(names, str) and names.startswith("{"):  # As ilastik writes them.
        names = [axis["key"] for axis in json.loads(names)["axes"]]
    if not isinstance(names, Sequence | np.ndarray):
        return None
    texts = (name.decode() if isinstance(name, bytes) else str(name or "") for name in names)
    axes = "".join(text[:1].lower() or "?" for text in texts)
    return axes if len(axes) == dimensions and axes.count("y") == axes.count("x") == 1 else None


def sizes_in(attributes: Mapping[str, Any], axes: str) -> Header:
    unit = np.ravel(attributes.get("units", attributes.get("unit", "nm")))[-1]
    unit = unit.decode() if isinstance(unit, bytes) else unit
    offset = offset_nm(attributes.get("offset"), axes if "z" in axes else "zyx", unit)
    return _voxel_size(attributes, axes)._replace(offset_nm=offset)


def _voxel_size(attributes: Mapping[str, Any], axes: str) -> Header:
    for key, unit in _SIZE_KEYS.items():
        if (value := attributes.get(key)) is None:
            continue
        is_bare = key == "pixelResolution" and isinstance(value, list) and "units" not in attributes
        if isinstance(value, Mapping):
            value, unit = value.get("dimensions", ()), value.get("unit", unit)
        unit = np.ravel(attributes.get("units", attributes.get("unit", unit)))[-1]
        unit = unit.decode() if isinstance(unit, bytes) else unit
        # The N5 viewer's bare list has no unit, and writers mean either. No pixel is under 0.5 nm.
        if is_bare and np.min(value) < _LEAST_NM:
            unit = "um"
        sizes = [length_nm(size, unit) for size in np.ravel(value)]
        order = axes if len(axes) == len(sizes) else [axis for axis in axes if axis in "zyx"]
        # Pixels are square, which tells the thickness from their size in either order.
        if len(sizes) == 3 and sizes[1] in sizes[::2]:
            return Header(f"the attribute `{key}`", sizes[1], sizes[2 * (sizes[0] == sizes[1])])
        if len(order) == len(sizes) or len(sizes) < 3:
            by_axis = dict(zip(order, sizes, strict=False))
            return Header(
                f"the attribute `{key}`",
                by_axis.get("x", sizes[-1]),
                by_axis.get("z") if len(sizes) > 2 else None,
                row_nm=by_axis.get("y"),
            )
    return Header()


def gathered(arrays: Mapping[str, Mapping[str, Stack]]) -> dict[str, Stack]:
    """The stacks of a tree, from each array's by its path. Only the finest of a pyramid counts."""
    stacks = {
        "/".join(filter(None, (path, channel))): replace(
            stack, holds_labels=stack.holds_labels or bool(_LABEL_NAME.search(path))
        )
        for path in sorted(arrays, key=natural_key)
        for channel, stack in arrays[path].items()
        if not _is_coarser_level(path, arrays)
    }
    if not stacks:
        raise ValueError("it holds no array of two or more dimensions")
    families: dict[object, list[str]] = {}
    for name, stack in stacks.items():
        template = re.sub(r"\d+", "#", name)
        is_section = stack.depth == 1 and name in arrays and not _CHANNEL_NAME.fullmatch(template)
        families.setdefault((template, stack.shape) if is_section else name, []).append(name)
    return {names[0]: _piled([stacks[name] for name in names]) for names in families.values()}


def _is_coarser_level(path: str, arrays: Mapping[str, Mapping[str, Stack]]) -> bool:
    match = _LEVEL_NAME.fullmatch(path)
    if not match or not (finest := arrays.get(f"{match[1]}0")):
        return False
    return next(iter(arrays[path].values())).shape < next(iter(finest.values())).shape


def _piled(sections: Sequence[Stack]) -> Stack:
    """Planes that are arrays of their own, and numbered by their names."""
    if len(sections) == 1:
        return sections[0]
    return replace(sections[0], depth=len(sections), read=partial(_read_piled, sections))


def _read_piled(sections: Sequence[Stack], z: int, box: Box, as_labels: bool) -> np.ndarray:
    return sections[z].read(0, box, as_labels)

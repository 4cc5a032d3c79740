"""Volumes that are folders of chunks: Zarr, N5 and Neuroglancer's precomputed format."""

import json
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.text import read_text
from smartem_lib.readers.containers.datasets import gathered, named_axes, sizes_in
from smartem_lib.readers.containers.stack import (
    MAX_CHANNELS,
    Header,
    Stack,
    array_stacks,
    guessed_axes,
    length_nm,
    offset_nm,
    with_z,
)

_MARKERS = ("zarr.json", ".zarray", ".zgroup", "attributes.json")
# A chunk spans many sections, and would otherwise be decoded again for each.
_CACHE_BYTES = 64 << 20
_MAX_NESTING = 6


def is_chunked(folder: Path) -> bool:
    has_marker = any((folder / name).is_file() for name in (*_MARKERS, "info"))
    return has_marker or (folder.suffix.lower() in (".zarr", ".n5") and folder.is_dir())


def chunked_stacks(folder: Path) -> dict[str, Stack]:
    if (folder / "info").is_file():
        return _precomputed(folder)
    found = _arrays(folder.absolute(), _MAX_NESTING)
    return gathered({"/".join(at.relative_to(folder.absolute()).parts): own for at, own in found})


def _json(path: Path) -> dict[str, Any]:
    return dict(json.loads(read_text(path))) if path.is_file() else {}


def _attributes(folder: Path) -> dict[str, Any]:
    own = _json(folder / "zarr.json").get("attributes", {})
    merged = _json(folder / ".zattrs") | _json(folder / "attributes.json") | own
    return dict(merged | merged.get("ome", {}))


def _driver(folder: Path) -> str | None:
    if _json(folder / "zarr.json").get("node_type") == "array":
        return "zarr3"
    if (folder / ".zarray").is_file():
        return "zarr"
    return "n5" if "dataType" in _json(folder / "attributes.json") else None


@cache
def _context() -> Any:
    import tensorstore

    return tensorstore.Context({"cache_pool": {"total_bytes_limit": _CACHE_BYTES}})


def _arrays(folder: Path, nesting: int) -> Iterator[tuple[Path, dict[str, Stack]]]:
    import tensorstore

    if not (driver := _driver(folder)):
        for child in sorted(folder.iterdir()) if nesting else ():
            if child.is_dir():
                yield from _arrays(child, nesting - 1)
        return
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(folder)}}
    array = tensorstore.open(spec, read=True, context=_context()).result()
    if sum(side > MAX_CHANNELS for side in array.shape) < 2:
        return
    own = _attributes(folder)
    attributes = _attributes(folder.parent) | own
    ome_axes, ome_header = _multiscale(attributes, folder.name, array.ndim)
    given = (ome_axes, array.domain.labels, *map(attributes.get, ("_ARRAY_DIMENSIONS", "axes")))
    # N5 lists its axes from x on.
    guessed = guessed_axes(array.shape[::-1])[::-1] if driver == "n5" else guessed_axes(array.shape)
    guessed = with_z(guessed, array.shape)
    axes = next(filter(None, (named_axes(names, array.ndim) for names in given)), guessed)
    names = [channel.get("label") for channel in attributes.get("omero", {}).get("channels", ())]
    header = ome_header or _cosem_sizes(own) or _level_sizes(attributes, own, axes)
    cut = partial(_cut, array)
    yield folder, array_stacks(cut, array.shape, array.dtype.numpy_dtype, axes, header, names)


def _cosem_sizes(attributes: Mapping[str, Any]) -> Header | None:
    """Each level has a `transform` of its own, which names its axes."""
    transform = attributes.get("transform")
    if not isinstance(transform, Mapping) or "scale" not in transform:
        return None
    units = transform.get("units", ["nm"] * len(transform["scale"]))
    sizes = map(length_nm, transform["scale"], units)
    by_axis = dict(zip(transform.get("axes", "zyx"), sizes, strict=False))
    offset = offset_nm(transform.get("translate"), transform.get("axes", "zyx"), units[-1])
    return Header(
        "the attribute `transform`",
        by_axis.get("x"),
        by_axis.get("z"),
        row_nm=by_axis.get("y"),
        offset_nm=offset,
    )


def _level_sizes(attributes: Mapping[str, Any], own: Mapping[str, Any], axes: str) -> Header:
    """In N5, every level carries the finest one's size, with its own factors."""
    base = sizes_in(attributes, axes)
    factors = dict(zip(axes, own.get("downsamplingFactors", ()), strict=False))
    return base._replace(
        pixel_nm=base.pixel_nm and base.pixel_nm * factors.get("x", 1),
        row_nm=base.row_nm and base.row_nm * factors.get("y", 1),
        section_nm=base.section_nm and base.section_nm * factors.get("z", 1),
    )


def _cut(array: Any, index: tuple[Any, ...]) -> np.ndarray:
    return np.asarray(array[index].read().result())


def _multiscale(
    attributes: Mapping[str, Any], level: str, dimensions: int
) -> tuple[str | None, Header | None]:
    """The axes and sizes that OME-Zarr gives for one level."""
    for pyramid in attributes.get("multiscales", ()):
        for dataset in (d for d in pyramid.get("datasets", ()) if d.get("path") == level):
            listed = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", ())]
            axes = (
                named_axes([axis["name"] for axis in listed], dimensions) or "tczyx"[-dimensions:]
            )
            steps = [
                s
                for owner in (dataset, pyramid)
                for s in owner.get("coordinateTransformations", ())
            ]
            scale = np.prod(
                [s["scale"] for s in steps if "scale" in s] or np.zeros((1, dimensions)), axis=0
            )
            sizes = {
                letter: length_nm(size, axis.get("unit"))
                for letter, size, axis in zip(axes, scale, listed, strict=False)
            }
            header = Header(
                "the OME-Zarr metadata", sizes.get("x"), sizes.get("z"), row_nm=sizes.get("y")
            )
            if header.pixel_nm and (
                shifts := [s["translation"] for s in steps if "translation" in s]
            ):
                unit = listed[axes.index("x")]["unit"]
                header = header._replace(offset_nm=offset_nm(np.sum(shifts, axis=0), axes, unit))
            return axes, header if header.pixel_nm else None
    return None, None


def _precomputed(folder: Path) -> dict[str, Stack]:
    """By cloud-volume, which also finds the chunks that it stored with `.gz` in their names."""
    from cloudvolume import CloudVolume

    volume = CloudVolume(
        f"file://{folder.absolute()}", fill_missing=True, progress=False, lru_bytes=_CACHE_BYTES
    )
    origin, sizes = [*volume.voxel_offset, 0], volume.resolution

    def cut(index: tuple[Any, ...]) -> np.ndarray:
        spans = (
            slice(start + at.start, start + at.stop)
            if isinstance(at, slice)
            else slice(start + at, start + at + 1)
            for start, at in zip(origin, index, strict=True)
        )
        return np.asarray(volume[tuple(spans)])[:, :, 0, 0]

    pixel_nm, row_nm, section_nm = (length_nm(size, "nm") for size in sizes)
    offset = offset_nm(np.multiply(origin[:3], list(sizes)), "xyz")
    header = Header("the file `info`", pixel_nm, section_nm, row_nm=row_nm, offset_nm=offset)
    return array_stacks(
        cut, [int(side) for side in volume.shape], np.dtype(volume.dtype), "xyzc", header
    )

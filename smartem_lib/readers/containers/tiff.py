"""TIFF files. Their pages are not their sections: channels interleave, and ImageJ gives a stack
of over 4 GB one page."""

import logging
import math
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from smartem_lib.core.geometry import Box
from smartem_lib.readers.containers.stack import Stack, channel_indices, channel_names, with_z
from smartem_lib.readers.containers.tiff_headers import ome_pixels, read_header, scanned_rows

# It logs the damage that it works around. We look for that ourselves, and refuse the file.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class _Plane(NamedTuple):
    directory: int
    """Where its page's directory lies in the file."""
    following: int = 0
    """How many planes after that page's own it comes."""
    sample: int | None = None


def tiff_stacks(path: Path) -> dict[str, Stack]:
    with tifffile.TiffFile(path) as tiff:
        first, pixels = tiff.pages.first, ome_pixels(tiff)
        names = [] if pixels is None else [c.get("Name") for c in pixels.findall("{*}Channel")]
        _check_whole(tiff)
        if pixels is not None and len(_ome_files(pixels)) > 1:
            channels = _own_ome_planes(tiff, pixels, names)
        else:
            planes = _planes_by_channel(tiff)
            channels = dict(zip(channel_names(len(planes), names), planes, strict=True))
        shape, header = (scanned_rows(tiff), first.imagewidth), read_header(tiff)
        return {
            name: Stack(len(planes), shape, partial(_read, path, planes), header, _is_flat(first))
            for name, planes in channels.items()
        }


def ome_file_set(path: Path) -> list[Path]:
    """All the files of the OME-TIFF that this one belongs to, in the order of their planes."""
    with tifffile.TiffFile(path) as tiff:
        pixels = ome_pixels(tiff)
    names = [] if pixels is None else _ome_files(pixels)
    return [path.with_name(name) for name in names] if len(names) > 1 else [path]


def _ome_files(pixels: Element) -> list[str]:
    entries = sorted(
        pixels.findall("{*}TiffData"),
        key=lambda entry: (int(entry.get("FirstT", 0)), int(entry.get("FirstZ", 0))),
    )
    return [name for name in dict.fromkeys(map(_file_of, entries)) if name]


def _file_of(entry: Element) -> str:
    link = entry.find("{*}UUID")
    return "" if link is None else Path(link.get("FileName", "").replace("\\", "/")).name


def _own_ome_planes(
    tiff: tifffile.TiffFile, pixels: Element, given: Sequence[object]
) -> dict[str, list[_Plane]]:
    order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]
    sizes = [int(pixels.get(f"Size{axis}", 1)) for axis in order]
    names, found = channel_names(sizes[order.index("C")], given), []
    for entry in pixels.findall("{*}TiffData"):
        if _file_of(entry) == tiff.filename:
            start = np.ravel_multi_index([int(entry.get(f"First{a}", 0)) for a in order], sizes)
            for step in range(
                int(entry.get("PlaneCount", 1 if entry.get("IFD") else len(tiff.pages)))
            ):
                at = dict(zip(order, np.unravel_index(start + step, sizes), strict=True))
                page = tiff.pages[int(entry.get("IFD", 0)) + step]
                found.append((at["C"], at["T"], at["Z"], _Plane(page.offset)))
    if not found:
        raise ValueError("its OME header knows it by another name")
    channels: dict[str, list[_Plane]] = {}
    for channel, _, _, plane in sorted(found):
        channels.setdefault(names[channel], []).append(plane)
    return channels


def _check_whole(tiff: tifffile.TiffFile) -> None:
    last, handle = tiff.pages[-1].aspage(), tiff.filehandle
    handle.seek(tiff.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(tiff.tiff.offsetformat, handle.read(tiff.tiff.offsetsize))
    ends = np.add(last.dataoffsets, last.databytecounts)
    # tifffile passes over a tag whose value is cut off, and OME's description comes last.
    handle.seek(tiff.pages.first.offset)
    (tags,) = struct.unpack(tiff.tiff.tagnoformat, handle.read(tiff.tiff.tagnosize))
    if tags > len(tiff.pages.first.tags) and not tiff.pages.first.description:
        raise ValueError("its description is cut off")
    if next_page or not len(ends) or ends.max() > handle.size:
        raise ValueError(f"it breaks off at page {len(tiff.pages)}")


def _planes_by_channel(tiff: tifffile.TiffFile) -> list[list[_Plane]]:
    first = tiff.pages.first
    if not (tiff.is_ome or tiff.is_imagej) and len(tiff.pages) == 1 and _holds_planes(first):
        return [[_Plane(first.offset, sample=sample) for sample in range(first.shape[0])]]
    if not (tiff.is_ome or tiff.is_imagej or tiff.is_shaped):
        # Smaller pages are thumbnails.
        return [[_Plane(page.offset) for page in tiff.pages if page.shape == first.shape]]
    images = [list(_split(own)) for own in tiff.series if own.keyframe.shape == first.shape]
    if tiff.is_ome and len(images) > 1 and len(images[0][0]) > 1:
        # Several stacks in one file are other places or detectors, and do not continue each other.
        return [planes for image in images for planes in image]
    channels: dict[int, list[_Plane]] = {}
    for image in images:
        for channel, planes in enumerate(image):
            channels.setdefault(channel, []).extend(planes)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if (found := sum(map(len, channels.values()))) < promised:
        raise ValueError(f"it breaks off, with {found} of its {promised} images")
    return list(channels.values())


def _split(series: tifffile.TiffPageSeries) -> Iterator[list[_Plane]]:
    page = series.keyframe
    count = series.size // page.size
    if len(series) < count and series.dataoffset is not None and page.parent is not None:
        if series.dataoffset + series.nbytes > page.parent.filehandle.size:
            raise ValueError("it breaks off within its images")
        planes = [_Plane(page.offset, following) for following in range(count)]
    else:
        planes = [_Plane(own.offset) for own in series if own is not None]
    if len(planes) != count:
        raise ValueError(f"it holds {len(planes)} of its {count} images")
    outer = next(n for n in range(series.ndim + 1) if math.prod(series.shape[:n]) == count)
    shape = series.shape[:outer]
    axes = with_z(series.axes[:outer].lower().replace("y", "?").replace("x", "?"), shape)
    numbers = np.arange(count).reshape(shape)
    for channel in channel_indices(axes, shape):
        index = tuple(channel.get(n, slice(None)) for n in range(outer))
        yield [planes[number] for number in np.ravel(numbers[index])]


def _holds_planes(page: tifffile.TiffPage) -> bool:
    """Writers store a stack of three or four sections as separate colour planes by default."""
    return page.axes == "SYX" and not np.array_equal(*page.asarray()[:2])


def _is_flat(page: Any) -> bool:
    """Stored as one plain run of values, of which any part can be read."""
    return bool(page.is_final and page.ndim == 2 and page.dtype != bool)


def _read(path: Path, planes: Sequence[_Plane], z: int, box: Box, as_labels: bool) -> np.ndarray:
    plane = planes[z]
    with tifffile.TiffFile(path) as tiff:
        tiff.filehandle.seek(plane.directory)
        page: Any = tifffile.TiffPage(tiff, index=0)
        if _is_flat(page) or plane.following:
            start = page.dataoffsets[0] + plane.following * page.nbytes
            pixels = np.memmap(
                path, page.dtype.newbyteorder(tiff.byteorder), "r", start, page.shape
            )
        else:
            pixels = page.asarray(maxworkers=1)
        if page.axes == "SYX":
            pixels = np.moveaxis(pixels, 0, -1) if plane.sample is None else pixels[plane.sample]
        part = np.array(pixels[box.slices], pixels.dtype.newbyteorder("="))
        if as_labels:
            return part
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            return np.asarray(page.colormap.T[part])
        is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        return (-part if part.dtype.kind == "f" else ~part) if is_inverted else part

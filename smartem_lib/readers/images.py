"""The one way to read people's images: any usual format in, a grey (y, x) array out."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.text import natural_key
from smartem_lib.readers.containers.formats import (
    PICTURE_SUFFIXES,
    TIFF_SUFFIXES,
    is_container,
    is_image,
    reading,
    stacks_in,
)
from smartem_lib.readers.containers.stack import Header, Stack
from smartem_lib.readers.containers.tiff import ome_file_set

MAX_IMAGE_PIXELS = 2**30
_JPEG_COLOUR_TOLERANCE = 8
_LISTED_CHANNELS = 12
_UNLABELLED_IDS = (2**64 - 3, 2**64 - 2)  # In CREMI and Paintera.


@dataclass(frozen=True)
class Page:
    """One 2D image in a file."""

    path: Path
    index: int | None = None
    """None if its channel has just this image."""
    channel: str | None = None
    """None if the file has just one."""
    rows: int | None = None
    """How many lie above a caption that no header tells of."""
    scale: float = 1
    """It is read this many times as large."""
    is_mirrored: bool = False
    """It is read upside down."""
    stretch: float = 1
    """It is read this many times as high again, which makes its pixels square."""

    @property
    def name(self) -> str:
        return self.path.stem if self.index is None else f"{self.path.stem}_{self.index:04d}"

    def shape(self) -> tuple[int, int]:
        """From the header alone."""
        rows, columns = self._stored_shape()
        if not self._stack().reads_parts or self._is_resampled:
            self._check_size(rows, columns)
        return round(rows * self.scale * self.stretch), round(columns * self.scale)

    @property
    def _is_resampled(self) -> bool:
        return (self.scale, self.stretch) != (1, 1)

    def header(self) -> Header:
        return self._stack().header

    def read(self) -> np.ndarray:
        """Grey values in native byte order, without any caption rows."""
        return next(self.read_parts([Box.of(self.shape())]))

    def read_parts(self, boxes: Sequence[Box], nan: float | None = None) -> Iterator[np.ndarray]:
        """Where the format allows it, only one of them is in memory at a time.

        NaN becomes `nan`, or else the part's mean. An area of one value is known as padding.
        """
        if self._stack().reads_parts and not self._is_resampled:
            return (_without_nan(self._grey(box), nan) for box in boxes)
        whole = self._grey(Box.of(self._stored_shape()))
        if self._is_resampled:
            from smartem_lib.core.resample import resize

            values = whole if whole.dtype in (np.uint8, np.uint16) else whole.astype(np.float32)
            whole = resize(values, self.shape())
        return (_without_nan(np.ascontiguousarray(whole[box.slices]), nan) for box in boxes)

    def read_labels(self) -> np.ndarray:
        """Unsigned ids, as `as_ids` gives them."""
        return as_ids(self.read_stored(Box.of(self._stored_shape())), self.path)

    def read_stored(self, box: Box) -> np.ndarray:
        """The numbers in the file, whatever colours a viewer would show for them."""
        return self._decode(box, as_labels=True)

    @property
    def reads_parts(self) -> bool:
        return self._stack().reads_parts

    def _stack(self) -> Stack:
        stacks = stacks_in(self.path)
        return stacks[chosen_channel(self.path, stacks, self.channel)]

    def _stored_shape(self) -> tuple[int, int]:
        rows, columns = self._stack().shape
        return min(self.rows or rows, rows), columns

    def _check_size(self, rows: int, columns: int) -> None:
        if rows * columns > MAX_IMAGE_PIXELS:
            raise SmartEMError(
                f"{self.path}: {columns} x {rows} px is over the limit of "
                f"{MAX_IMAGE_PIXELS:,} pixels. Cut it into tiles."
            )

    def _grey(self, box: Box) -> np.ndarray:
        pixels = self._decode(box)
        if pixels.ndim == 3:
            colours = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., :1]
            if np.ptp(colours[::4, ::4], axis=2).max() > _JPEG_COLOUR_TOLERANCE:
                raise SmartEMError(f"{self.path}: is in colour. Export it as a grey image.")
            pixels = np.ascontiguousarray(colours[..., colours.shape[2] // 2])
        if pixels.dtype.kind == "f" and np.isinf(pixels).any():
            raise SmartEMError(f"{self.path}: holds infinite values. Replace them, as by NaN.")
        return pixels

    def _decode(self, box: Box, as_labels: bool = False) -> np.ndarray:
        self._check_size(*box.shape)
        if self.is_mirrored:
            rows = self._stack().shape[0]
            box = box._replace(top=rows - box.bottom, bottom=rows - box.top)
        with reading(self.path):
            pixels = self._stack().read(self.index or 0, box, as_labels)
        pixels = pixels[::-1].copy() if self.is_mirrored else pixels
        native = np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
        return pixels.astype(native, copy=False)


def as_ids(stored: np.ndarray, path: Path) -> np.ndarray:
    """In a colour image each colour is an id. -1 and the reserved ids mean none."""
    if stored.ndim == 3:
        colours = stored[..., : 3 if stored.shape[2] > 2 else 1].astype(np.uint32)
        is_grey = not np.ptp(colours, axis=2).any()
        stored = colours[..., 0] if is_grey else colours @ np.array([1 << 16, 1 << 8, 1], np.uint32)
    if stored.min() < -1 or (stored.dtype.kind == "f" and np.any(stored % 1 != 0)):
        raise SmartEMError(
            f"{path}: labels must be whole numbers from 0, but it has fractions or negative ones. "
            "Export ids, in an unsigned type."
        )
    is_reserved = (stored >= _UNLABELLED_IDS[0]) & (stored <= _UNLABELLED_IDS[1])
    ids = np.where((stored < 0) | is_reserved, 0, stored)
    return ids.astype(np.uint64 if ids.max() >= 2**32 else np.uint32)


def _without_nan(pixels: np.ndarray, value: float | None) -> np.ndarray:
    if pixels.dtype.kind != "f" or not (is_nan := np.isnan(pixels)).any():
        return pixels
    if value is None:
        value = 0 if is_nan.all() else np.nanmean(pixels, dtype=np.float64)
    return np.where(is_nan, pixels.dtype.type(value), pixels)


def chosen_channel(source: Path, names: Collection[str], wanted: str | None) -> str:
    """`wanted` is a name, its end, or the number in it. Failing that it counts from 1."""
    if wanted is None and len(names) == 1:
        return next(iter(names))
    key = (wanted or "").casefold().strip("/")
    for matches in (
        [name for name in names if name.casefold() == key],
        [
            name
            for name in names
            if key in (name.casefold().split("/")[-1], re.sub(r"\D", "", name))
        ],
        [name for number, name in enumerate(names, 1) if str(number) == key],
    ):
        if wanted is not None and len(matches) == 1:
            return matches[0]
    listed = ", ".join(list(names)[:_LISTED_CHANNELS])
    if not listed:
        raise SmartEMError(
            f"{source}: has one channel, and none called '{wanted}'. Leave that out."
        )
    problem = f"has no channel '{wanted}', but" if wanted else f"has {len(names)} channels:"
    raise SmartEMError(
        f"{source}: {problem} {listed}. Name one: with --channel for `smartem import`, and "
        "elsewhere as FILE/NAME."
    )


def pages_of(files: Sequence[Path], channel: str | None = None) -> list[Page]:
    """The planes of one channel. A file that holds only other channels gives none."""
    depths = {path: {name: s.depth for name, s in stacks_in(path).items()} for path in files}
    names = dict.fromkeys(name for own in depths.values() for name in own)
    source = files[0] if len(files) == 1 else files[0].parent
    # Files of one dataset each need not agree on its name.
    are_single = all(len(own) == 1 for own in depths.values()) and not any(map(_is_tiff, files))
    chosen = None if are_single and channel is None else chosen_channel(source, names, channel)
    pages = []
    for path, own in depths.items():
        if depth := next(iter(own.values())) if chosen is None else own.get(chosen):
            indices = range(depth) if depth > 1 else [None]
            pages += [Page(path, index, chosen if len(own) > 1 else None) for index in indices]
    return pages


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES


def locate(source: Path) -> tuple[list[Path], str | None]:
    """The containers that a path stands for, in natural order, and the channel that it names."""
    if not source.exists():
        if not (file := next((parent for parent in source.parents if parent.is_file()), None)):
            raise SmartEMError(f"{source}: does not exist. Give a folder of images or a stack.")
        return locate(file)[0], source.relative_to(file).as_posix()
    if is_container(source):
        with reading(source):
            return ome_file_set(source) if _is_tiff(source) else [source], None
    files = [
        path
        for path in source.iterdir()
        if is_image(path) or (path.is_dir() and is_container(path))
    ]
    if not files:
        raise SmartEMError(f"{source}: holds no image or volume that we can read. Check the path.")
    pictures = [path for path in files if path.suffix.lower() in PICTURE_SUFFIXES]
    if 0 < len(pictures) < len(files):
        volume, files = min(set(files) - set(pictures)), pictures
        log.warning("%s: is passed over for the images beside it. Name it to read it.", volume)
    return sorted(files, key=lambda path: natural_key(path.name)), None


def list_pages(source: Path) -> list[Page]:
    """The images of a folder, in natural order, or those of a stack."""
    return pages_of(*locate(source))


def list_paired_pages(images: Path, companions: Path) -> list[tuple[Page, Page]]:
    """Pair images with their labels or masks, in order, and check that they fit."""
    pages, others = list_pages(images), list_pages(companions)
    if len(pages) != len(others):
        raise SmartEMError(
            f"{companions}: has {len(others)} images, but {images} has {len(pages)}. "
            "Give one for each."
        )
    for page, other in zip(pages, others, strict=True):
        if page.shape() != other.shape():
            raise SmartEMError(
                f"{other.path}: has shape {other.shape()}, but {page.path} has {page.shape()}. "
                "Export both at one size."
            )
    return list(zip(pages, others, strict=True))

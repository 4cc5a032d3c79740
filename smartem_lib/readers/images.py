"""The one way to read people's images: any usual format in, a grey (y, x) array out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import natural_key

MAX_IMAGE_PIXELS = 2**30
_TIFF_SUFFIXES = {".tif", ".tiff"}
_SUFFIXES = {".png", ".bmp", ".jpg", ".jpeg", *_TIFF_SUFFIXES}
_JPEG_COLOUR_TOLERANCE = 8

# Pillow refuses 179 megapixels, which real tiles exceed. MAX_IMAGE_PIXELS applies instead.
Image.MAX_IMAGE_PIXELS = None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except SmartEMError:
        raise
    except Exception as error:  # Decoders raise almost anything on a damaged file.
        raise SmartEMError(
            f"{path}: cannot be read as an image ({type(error).__name__}: {error}). "
            "Restore it from a copy, or move it out of the folder."
        ) from error


@dataclass(frozen=True)
class Page:
    """One 2D image in a file."""

    path: Path
    index: int | None = None
    """None if the file holds just this image."""

    @property
    def name(self) -> str:
        return self.path.stem if self.index is None else f"{self.path.stem}_{self.index:04d}"

    def read(self) -> np.ndarray:
        """Grey values in native byte order, without any caption rows."""
        pixels = self._decode()
        if pixels.ndim == 3:
            colours = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., :1]
            if np.ptp(colours[::4, ::4], axis=2).max() > _JPEG_COLOUR_TOLERANCE:
                raise SmartEMError(f"{self.path}: is in colour. Export it as a grey image.")
            pixels = np.ascontiguousarray(colours[..., colours.shape[2] // 2])
        if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
            raise SmartEMError(f"{self.path}: holds NaN or infinite values. Replace them.")
        return pixels

    def read_labels(self) -> np.ndarray:
        """Unsigned ids. In a colour image, each colour is an id."""
        pixels = self._decode(as_labels=True)
        if pixels.ndim == 3:
            pixels = pixels[..., :3].astype(np.uint32) @ np.array([1 << 16, 1 << 8, 1], np.uint32)
        if pixels.min() < 0 or (pixels.dtype.kind == "f" and np.any(pixels % 1 != 0)):
            raise SmartEMError(f"{self.path}: labels must be whole numbers from 0. Export ids.")
        return pixels.astype(np.uint64 if pixels.max() >= 2**32 else np.uint32)

    def shape(self) -> tuple[int, int]:
        """From the header alone."""
        with _reading(self.path):
            if self.path.suffix.lower() in _TIFF_SUFFIXES:
                with tifffile.TiffFile(self.path) as tiff:
                    page = tiff.pages.first
                    rows = _scanned_rows(tiff) or page.imagelength
                    shape = min(rows, page.imagelength), page.imagewidth
            else:
                with Image.open(self.path) as image:
                    shape = image.height, image.width
        if shape[0] * shape[1] > MAX_IMAGE_PIXELS:
            raise SmartEMError(
                f"{self.path}: {shape[1]} x {shape[0]} px is over the limit of "
                f"{MAX_IMAGE_PIXELS:,} pixels. Cut it into tiles."
            )
        return shape

    def fei_header(self) -> dict[str, dict[str, Any]]:
        """The groups of a Thermo Fisher (FEI) TIFF header; empty for any other file."""
        if self.path.suffix.lower() not in _TIFF_SUFFIXES:
            return {}
        with _reading(self.path), tifffile.TiffFile(self.path) as tiff:
            return tiff.fei_metadata or {}

    def _decode(self, as_labels: bool = False) -> np.ndarray:
        rows, _ = self.shape()
        with _reading(self.path):
            if self.path.suffix.lower() in _TIFF_SUFFIXES:
                pixels = _decode_tiff(self.path, self.index or 0, as_labels)[:rows]
            else:
                with Image.open(self.path) as image:
                    through_palette = image.mode == "P" and not as_labels
                    pixels = np.asarray(image.convert("RGB") if through_palette else image)
        native = np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
        return pixels.astype(native, copy=False)


def _scanned_rows(tiff: tifffile.TiffFile) -> int | None:
    # DatabarHeight can say 0 over a caption, so the scan's own height decides.
    rows = (tiff.fei_metadata or {}).get("Image", {}).get("ResolutionY")
    return rows if isinstance(rows, int) else None


def _planes_in_one_page(page: tifffile.TiffPage) -> bool:
    """Writers store a stack of three or four sections as separate colour planes by default."""
    return page.axes == "SYX" and not np.array_equal(*page.asarray()[:2])


def _decode_tiff(path: Path, index: int, as_labels: bool) -> np.ndarray:
    with tifffile.TiffFile(path) as tiff:
        if len(tiff.pages) == 1 and _planes_in_one_page(tiff.pages.first):
            return np.asarray(tiff.pages.first.asarray()[index])
        page = tiff.pages[index].aspage()
        pixels = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
        if as_labels:
            return pixels
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            return np.asarray(page.colormap.T[pixels])
        return ~pixels if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE else pixels


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".") and path.is_file()


def list_pages(source: Path) -> list[Page]:
    """The images of a folder, in natural order, or those of a multi-page file."""
    if not source.exists():
        raise SmartEMError(f"{source}: does not exist. Give a folder of images or a TIFF stack.")
    files = [source] if source.is_file() else list(filter(is_image, source.iterdir()))
    if not files:
        raise SmartEMError(f"{source}: holds no PNG, BMP, JPEG or TIFF image. Check the path.")
    files.sort(key=lambda path: natural_key(path.name))
    return [page for path in files for page in _pages_of(path)]


def _pages_of(path: Path) -> list[Page]:
    if path.suffix.lower() not in _TIFF_SUFFIXES:
        return [Page(path)]
    with _reading(path), tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        if len(tiff.pages) == 1 and _planes_in_one_page(first):
            return [Page(path, index) for index in range(first.shape[0])]
        # Smaller pages are thumbnails.
        indices = [index for index, page in enumerate(tiff.pages) if page.shape == first.shape]
    return [Page(path, index) for index in indices] if len(indices) > 1 else [Page(path)]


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

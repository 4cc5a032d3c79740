"""The images that a model learns from, with or without labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.nets.borders import Polarity
from smartem_lib.readers.images import Page, list_pages, list_paired_pages
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.store.fields import FieldRef
from smartem_lib.train.fields import Field, RecordedField, SimulatedField

_MIN_SIDE_PX = 96
_HELD_BACK_SHARE = 0.15
_PHANTOM_SEED = 1000
_PHANTOM_PX = 1024


@dataclass(frozen=True)
class ImagedPlace:
    """At the model's pixel size, with dark membranes."""

    slowest: np.ndarray
    annotation: np.ndarray | None
    """Neuron ids, or the mask of a structure."""
    scans: Mapping[float, np.ndarray] | None = None
    """Without recorded scans, shorter dwells are simulated from `slowest`."""

    def cut(self, box: Box) -> "ImagedPlace":
        return ImagedPlace(
            self.slowest[box.slices],
            None if self.annotation is None else self.annotation[box.slices],
            self.scans and {dwell_ns: scan[box.slices] for dwell_ns, scan in self.scans.items()},
        )

    def field(self, targets: np.ndarray) -> Field:
        return (
            RecordedField(self.scans, targets)
            if self.scans
            else SimulatedField(self.slowest, targets)
        )


@dataclass(frozen=True)
class Corpus:
    places: Sequence[ImagedPlace]
    pixel_nm: float
    description: str
    digest: str

    def fields(self, targets_of: Callable[[ImagedPlace], np.ndarray]) -> list[Field]:
        return [place.field(targets_of(place)) for place in self.places]

    def divided(self) -> tuple["Corpus", "Corpus | None"]:
        """What is learned from, and a strip of each image that is held back, if there is room."""
        learning, held_back = [], []
        for place in self.places:
            frame = Box.of(place.slowest.shape)
            learning.append(place.cut(frame._replace(bottom=(top := held_back_from(frame.bottom)))))
            held_back += [place.cut(frame._replace(top=top))] * (top < frame.bottom)
        return replace(self, places=learning), replace(
            self, places=held_back
        ) if held_back else None


def held_back_from(rows: int) -> int:
    """The first row that is held back. An image that is too small for that keeps all."""
    strip = max(round(rows * _HELD_BACK_SHARE), _MIN_SIDE_PX)
    return rows - strip if rows >= 2 * strip else rows


def _working_shape(name: object, shape: tuple[int, ...], scale: float) -> tuple[int, int]:
    shape = scaled_shape(shape, scale)
    if min(shape) < _MIN_SIDE_PX:
        raise SmartEMError(
            f"{name}: is under {_MIN_SIDE_PX} px a side at the model's scale. Use larger images."
        )
    return shape


def from_images(
    images: Path,
    annotations: Path | None,
    pixel_nm: float,
    model_nm: float,
    phantoms: int = 0,
) -> Corpus:
    pairs: Sequence[tuple[Page, Page | None]] = [(page, None) for page in list_pages(images)]
    if annotations:
        pairs = list_paired_pages(images, annotations)
    polarity, places = Polarity().survey((page.read() for page, _ in pairs), pixel_nm), []
    for page, annotation in pairs:
        shape = _working_shape(page.path, page.shape(), pixel_nm / model_nm)
        image = resize(to_8bit_scale(page.read()), shape)
        places.append(
            ImagedPlace(
                ~image if polarity.bright else image,
                resize_labels(annotation.read_labels(), shape) if annotation else None,
            )
        )
    for number in range(phantoms):
        tissue = Phantom(_PHANTOM_SEED + number, 30).tissue(0, Box.of((_PHANTOM_PX,) * 2))
        shape = scaled_shape(tissue.image.shape, Phantom.pixel_nm / model_nm)
        places.append(
            ImagedPlace(
                resize(tissue.image.clip(0, 255).astype(np.uint8), shape),
                resize_labels(tissue.labels, shape),
            )
        )
    files = sorted({page.path for pair in pairs for page in pair if page})
    added = f" and {phantoms} phantom sections" if phantoms else ""
    description = f"{len(pairs)} images{added}, with simulated dwell times"
    return Corpus(places, model_nm, description, value_digest([pixel_nm, *map(file_digest, files)]))


def from_fields(
    fields: Sequence[FieldRef],
    annotations: Path | None,
    pixel_nm: float,
    model_nm: float,
) -> Corpus:
    """With `annotations`, only the fields that have one."""
    pages = {page.name: page for page in list_pages(annotations)} if annotations else {}
    if unknown := pages.keys() - {field.name for field in fields}:
        raise SmartEMError(
            f"{pages[min(unknown)].path}: is named after no calibration field. "
            f"Name it like {fields[0].name}.png."
        )
    chosen = [field for field in fields if not pages or field.name in pages]
    places = []
    for field in chosen:
        frames, page = field.frames(), pages.get(field.name)
        if page and page.shape() != frames[0][1].shape:
            raise SmartEMError(
                f"{page.path}: has shape {page.shape()}, not {frames[0][1].shape}. Draw it over "
                f"results/calibration/fields/{field.name}.png."
            )
        shape = _working_shape(field.path, frames[0][1].shape, pixel_nm / model_nm)
        scans = {dwell_ns: resize(image, shape) for dwell_ns, image in frames}
        places.append(
            ImagedPlace(
                scans[frames[-1][0]],
                resize_labels(page.read_labels(), shape) if page else None,
                scans,
            )
        )
    digest = value_digest(
        [[field.sha256 for field in chosen], [file_digest(page.path) for page in pages.values()]]
    )
    return Corpus(places, model_nm, f"{len(places)} calibration fields", digest)

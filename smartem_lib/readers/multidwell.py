"""The reference's multi-dwell images and HDF5 training sets."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import natural_key
from smartem_lib.readers.containers.formats import HDF5_SUFFIXES, is_container, is_image, stacks_in
from smartem_lib.readers.images import MAX_IMAGE_PIXELS, Page

_IMAGE_NAME = re.compile(r"(loc_\d+)_dwell_(\d+)ns_\d+(.*)")
_DATASET_NAME = re.compile(r"[^/]+/[\d.]+/(im|mask)")

Frames = list[tuple[float, np.ndarray]]


def is_multidwell(source: Path) -> bool:
    if source.suffix.lower() in HDF5_SUFFIXES and source.is_file():
        return any(map(_DATASET_NAME.fullmatch, stacks_in(source)))
    return not is_container(source) and any(_named_images(source))


def _named_images(source: Path) -> Iterator[tuple[str, float, Path]]:
    for path in source.glob("**/loc_*") if source.is_dir() else ():
        if is_image(path) and (match := _IMAGE_NAME.fullmatch(path.stem)):
            yield match[1] + match[3], float(match[2]), path


def _image_fields(source: Path) -> Iterator[tuple[Frames, None]]:
    places: dict[str, list[tuple[float, Path]]] = {}
    for place, dwell_ns, path in _named_images(source):
        places.setdefault(place, []).append((dwell_ns, path))
    for place in sorted(places, key=natural_key):
        yield [(dwell_ns, Page(path).read()) for dwell_ns, path in sorted(places[place])], None


@contextmanager
def _hdf5(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise SmartEMError(
            f"{path}: is not a training set of the reference ({error}). It needs datasets "
            "<region>/<dwell>/im and mask."
        ) from error


def _plane(dataset: Any) -> np.ndarray:
    if dataset.ndim != 2 or dataset.size > MAX_IMAGE_PIXELS:
        raise ValueError(f"{dataset.name} has shape {dataset.shape}")
    return np.asarray(dataset)


def read_hdf5_set(path: Path) -> Iterator[tuple[Frames, np.ndarray]]:
    """For each region: its images, shortest dwell first, and the mask of the longest."""
    with _hdf5(path) as file:
        for region in sorted(file, key=natural_key):
            dwells = sorted(file[region], key=float)
            frames = [(float(dwell), _plane(file[region][dwell]["im"])) for dwell in dwells]
            yield frames, _plane(file[region][dwells[-1]]["mask"]) > 0


def read_fields(source: Path) -> Iterator[tuple[Frames, np.ndarray | None]]:
    """Each place's images, and the mask of its membranes if there is one."""
    return _image_fields(source) if source.is_dir() else read_hdf5_set(source)

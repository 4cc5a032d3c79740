"""What the simulator images: a stack of sections that can be read anywhere."""

from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import to_8bit_scale
from smartem_lib.readers.images import Page, list_pages, list_paired_pages


class Specimen(Protocol):
    """Pixel (0, 0) is the middle of the specimen, and boxes may lie anywhere."""

    pixel_nm: float

    def image(self, z: int, box: Box) -> np.ndarray:
        """The noise-free image, on the 8-bit scale."""

    def labels(self, z: int, box: Box) -> np.ndarray:
        """Neuron ids, with 0 where there is none or it is not known."""


@lru_cache(maxsize=2)
def _read(page: Page, as_labels: bool) -> np.ndarray:
    return page.read_labels() if as_labels else to_8bit_scale(page.read())


class ImageStack:
    """Real sections. Past their edges the tissue is mirrored and has no labels."""

    def __init__(self, images: Path, labels: Path | None, pixel_nm: float) -> None:
        self.pixel_nm = pixel_nm
        self.pages = list_pages(images)
        self._label_pages = (
            [pair[1] for pair in list_paired_pages(images, labels)] if labels else []
        )

    def image(self, z: int, box: Box) -> np.ndarray:
        image = _read(self.pages[z], False)
        top, left, bottom, right = box.shift(*np.array(image.shape) // 2)
        rows = _mirrored(np.arange(top, bottom), image.shape[0])
        columns = _mirrored(np.arange(left, right), image.shape[1])
        return np.asarray(image[rows][:, columns], np.float32)

    def labels(self, z: int, box: Box) -> np.ndarray:
        window = np.zeros(box.shape, np.uint64)
        if self._label_pages:
            labels = _read(self._label_pages[z], True)
            box = box.shift(*np.array(labels.shape) // 2)
            known = box.intersect(Box.of(labels.shape))
            if known.area:
                window[known.within(box)] = labels[known.slices]
        return window


def _mirrored(indices: np.ndarray, size: int) -> np.ndarray:
    folded = indices % (2 * size)
    return np.where(folded < size, folded, 2 * size - 1 - folded)

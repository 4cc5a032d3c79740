"""Border maps from images."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self

import cv2
import numpy as np

from smartem_lib.core.blank import find_blank
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.levels import measure_levels
from smartem_lib.core.resample import resize
from smartem_lib.core.stripes import without_stripes
from smartem_lib.nets.inputs import equalised, network_input, stretched
from smartem_lib.nets.model import Model, load_model, sigmoid
from smartem_lib.nets.model_file import starter_path

_POLARITY_FIELD_NM = 2304
_MIN_POLARITY_FIELD_PX = 48
# Quarter turns, and -1 for a flip.
_FURTHER_VIEWS = [(1, -1), (2, 1), (3, -1), (1, 1), (2, -1), (3, 1), (0, -1)]
_SURVEYED_IMAGES = 5
_CLEAR_EVIDENCE = 0.2
_CONCLUSIVE_EVIDENCE = 0.7


def image_planes(
    model: Model, image: np.ndarray, dwell_ns: np.ndarray | None, pixel_nm: float
) -> np.ndarray:
    """What `model` takes as input for an image with dark membranes, at its own pixel size."""
    shape = model.working_shape(image.shape, pixel_nm)
    image = resize(image.astype(np.float32, copy=False), shape)
    if dwell_ns is not None and dwell_ns.shape != shape:
        dwell_ns = cv2.resize(dwell_ns, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    image = equalised(image) if model.card.clahe else image
    planes = network_input(image, dwell_ns, measure_levels(image), model.card.noise_lag_px)
    if model.card.family == "reference":
        planes[0] = (image if model.card.clahe else stretched(image)) / 255
    return planes


def predict_borders(
    model: Model, image: np.ndarray, dwell_ns: np.ndarray | None, pixel_nm: float, views: int = 1
) -> np.ndarray:
    """Border probability and depth inside the cell, as (2, y, x) at the model's pixel size.

    Where the image is NaN there is no tissue, and all is border.
    """
    planes = image_planes(model, image, dwell_ns, pixel_nm)
    if (tissue := tissue_in(image, planes.shape[1:])) is None:
        return _averaged(model, planes, views)
    maps = np.zeros((2, *tissue.shape), np.float32)
    if (box := model.field_for(tissue)).area:
        maps[:, *box.slices] = _averaged(model, planes[:, *box.slices], views)
    maps[0, ~tissue], maps[1, ~tissue] = 1, 0
    return maps


def _averaged(model: Model, planes: np.ndarray, views: int) -> np.ndarray:
    maps = sigmoid(model(planes))
    for turns, step in _FURTHER_VIEWS[: views - 1]:
        seen = model(np.rot90(planes, turns, (1, 2))[..., ::step])
        maps += sigmoid(np.rot90(seen[..., ::step], -turns, (1, 2)))
    if views > 1:
        maps /= np.float32(views)
    return maps


def tissue_in(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Where an image is not NaN, at another size. None if that is everywhere."""
    return np.isfinite(resize(image, shape)) if np.isnan(image.min()) else None


def bright_membrane_evidence(model: Model, image: np.ndarray, pixel_nm: float) -> float:
    """Above 0.2 if membranes are bright, below -0.2 if they are dark, and near 0 on blank resin.

    Given the right polarity, the network is surer of its borders and they lie on dark lines.
    """
    field = without_stripes(_field_of_tissue(image, pixel_nm))
    if not field.size:
        return 0.0

    def fit(dark: np.ndarray) -> float:
        border = predict_borders(model, dark, None, pixel_nm)[0]
        dark = resize(dark, border.shape)
        lines = cv2.GaussianBlur(dark, (0, 0), 6) - cv2.GaussianBlur(dark, (0, 0), 1.5)
        agreement = np.mean((border - border.mean()) * lines) / (border.std() * lines.std() + 1e-9)
        doubt = np.mean(border * (1 - border)) / (border.mean() * (1 - border.mean()) + 1e-9)
        return float(agreement - doubt)

    return fit(-field) - fit(field)


def _field_of_tissue(image: np.ndarray, pixel_nm: float) -> np.ndarray:
    """The middle of the image, or the square that lies deepest in its tissue."""
    side, middle = round(_POLARITY_FIELD_NM / pixel_nm), np.array(image.shape) / 2
    if (blank := find_blank(image, pixel_nm).either) is not None:
        depth = cv2.distanceTransform(np.pad(~blank, 1).view(np.uint8), cv2.DIST_C, 3)[1:-1, 1:-1]
        side = min(side, 2 * int(depth.max()) - 2)
        middle = np.array(np.unravel_index(depth.argmax(), depth.shape))
        if side < _MIN_POLARITY_FIELD_PX:
            return np.empty((0, 0), np.float32)
    top, left = np.maximum(middle - side / 2, 0).astype(int)
    return image[top : top + side, left : left + side].astype(np.float32)


@dataclass
class Polarity:
    """Gathers evidence, image by image, until it is clear whether membranes are bright."""

    evidence: float = 0.0

    @classmethod
    def given(cls, membranes: str) -> Self:
        return cls({"auto": 0.0, "bright": 1.0, "dark": -1.0}[membranes])

    def survey(self, images: Iterable[np.ndarray], pixel_nm: float) -> Self:
        """Look at the first few images. Only those are read."""
        for image in islice(images, _SURVEYED_IMAGES):
            self.observe(image, pixel_nm)
        return self

    def observe(self, image: np.ndarray, pixel_nm: float) -> Self:
        if not self.is_settled:
            model = load_model(starter_path("decision"), "borders")
            evidence = bright_membrane_evidence(model, image, pixel_nm)
            self.evidence += evidence if abs(evidence) > _CLEAR_EVIDENCE else 0
        return self

    @property
    def is_settled(self) -> bool:
        return abs(self.evidence) >= _CONCLUSIVE_EVIDENCE

    @property
    def bright(self) -> bool:
        return self.evidence > 0


def with_dark_membranes(
    images: Sequence[np.ndarray], pixel_nm: float, membranes: str
) -> list[np.ndarray]:
    """For float images that share their polarity."""
    if membranes not in ("auto", "dark", "bright"):
        raise SmartEMError(f"membranes: is {membranes!r}. Give 'auto', 'dark' or 'bright'.")
    is_bright = Polarity.given(membranes).survey(images, pixel_nm).bright
    return [-image if is_bright else image for image in images]


def membranes_in(image: np.ndarray, pixel_nm: float) -> np.ndarray:
    """The starter's border probability at each pixel, to check what a user has brought against."""
    model = load_model(starter_path("borders"), "borders")
    return resize(predict_borders(model, image, None, pixel_nm)[0], image.shape)

"""Random changes of place, shape and stain, which make a few images go far."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from smartem_lib.core.geometry import rotation


@dataclass(frozen=True)
class Crop:
    """A turned and stretched square of an image, which is mirrored beyond its edges."""

    matrix: np.ndarray
    side_px: int

    @classmethod
    def random(
        cls,
        shape: tuple[int, ...],
        side_px: int,
        rng: np.random.Generator,
        around: np.ndarray | None = None,
    ) -> Self:
        """Anywhere, or such that it holds the point `around`, given as (y, x)."""
        turn = rotation(rng.uniform(0, 2 * np.pi))
        zoom = np.exp(rng.normal(0, 0.17) + rng.normal(0, 0.07, 2)) * [rng.choice([-1, 1]), 1]
        linear, size = turn * zoom, np.array(shape[:-3:-1])
        if around is None:
            margin = np.minimum(0.45 * side_px, size / 2)
            centre = rng.uniform(margin, size - margin)
        else:
            centre = around[::-1] + rng.uniform(-0.35, 0.35, 2) * side_px
        return cls(np.column_stack([linear, centre - linear @ [side_px / 2, side_px / 2]]), side_px)

    def slipped(self, spread_px: float, rng: np.random.Generator) -> "Crop":
        """As in a section that is not quite aligned."""
        slip = np.column_stack([np.zeros((2, 2)), rng.normal(0, spread_px, 2)])
        return Crop(self.matrix + slip, self.side_px)

    def __call__(self, plane: np.ndarray, interpolation: int) -> np.ndarray:
        flags, size = interpolation | cv2.WARP_INVERSE_MAP, (self.side_px, self.side_px)
        cut = cv2.warpAffine(plane, self.matrix, size, flags=flags, borderMode=cv2.BORDER_REFLECT)
        return cut.astype(np.float32)


def restain(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Vary gamma, shading and focus, as other tissue and microscopes do."""
    image = 255 * (np.maximum(image, 0) / 255) ** np.float32(np.exp(rng.normal(0, 0.25)))
    shading = rng.normal(0, 6, (3, 3)).astype(np.float32)
    image += cv2.resize(shading, image.shape, interpolation=cv2.INTER_CUBIC)
    if rng.random() < 0.15:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.5, 1.3))
    return image

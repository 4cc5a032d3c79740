"""From an image to its 2D segments, outside the workflow."""

from dataclasses import dataclass, field

import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.blank import Blank, find_padding
from smartem_lib.core.resample import resize_labels
from smartem_lib.core.stripes import without_stripes
from smartem_lib.nets.borders import predict_borders, tissue_in
from smartem_lib.nets.model import Model
from smartem_lib.segment.watershed import segment


@dataclass(frozen=True)
class Segmenter:
    model: Model
    pixel_nm: float
    settings: Watershed = field(default_factory=Watershed)

    def __call__(self, image: np.ndarray, dwell_ns: np.ndarray | None = None) -> np.ndarray:
        """`image` has dark membranes. Where it is NaN, the label is 0."""
        border = predict_borders(self.model, image, dwell_ns, self.pixel_nm)[0]
        labels = segment(border, self.settings, tissue_in(image, border.shape))
        return resize_labels(labels, image.shape)

    def of_unpadded(self, image: np.ndarray, dwell_ns: np.ndarray | None = None) -> np.ndarray:
        """For a user's image, whose stripes are taken out and whose padding gets the label 0."""
        return self(without_stripes(Blank(find_padding(image)).only_tissue(image)), dwell_ns)

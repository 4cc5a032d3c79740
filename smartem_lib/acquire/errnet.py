"""The paper's policy: rescan where ERRNET expects the segmentation to go wrong."""

from dataclasses import dataclass

import numpy as np

from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.ranking import padded
from smartem_lib.core.resample import resize
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model, sigmoid


@dataclass(frozen=True)
class ErrorScorer:
    borders: Model
    errors: Model
    padding_nm: float

    def __call__(self, scanned: Scanned) -> np.ndarray:
        border = predict_borders(self.borders, scanned.image, scanned.dwell_ns, scanned.pixel_nm)[0]
        border = resize(border, self.errors.working_shape(scanned.image.shape, scanned.pixel_nm))
        error = sigmoid(self.errors(border[None]))[0]
        return padded(error, self.padding_nm, scanned)

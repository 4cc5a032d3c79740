"""EMINCLUDE and EMEXCLUDE: structures that overrule the error policy."""

from dataclasses import dataclass

import numpy as np

from smartem_lib.acquire.policy import Scanned, study
from smartem_lib.acquire.ranking import Scorer, padded
from smartem_lib.core.resample import resize
from smartem_lib.nets.borders import image_planes
from smartem_lib.nets.model import Model

# So far below any worth that resampling cannot lift an excluded cell above 0.
_FORBIDDEN = -1e30


@dataclass(frozen=True)
class StructureScorer:
    """Included structures rank above every error, within the same budget. Exclusion beats both."""

    errors: Scorer
    include: Model | None
    exclude: Model | None
    padding_nm: float

    def study(self, previous: Scanned) -> None:
        study(self.errors, previous)

    def __call__(self, scanned: Scanned) -> np.ndarray:
        worth = self.errors(scanned)
        if self.include:
            logit = padded(structure_logits(self.include, scanned), self.padding_nm, scanned)
            logit = resize(logit, worth.shape)
            worth = np.where(logit > 0, (worth.max() + 1) * (1 + logit), worth)
        if self.exclude:
            excluded = resize(
                (structure_logits(self.exclude, scanned) > 0).astype(np.float32), worth.shape
            )
            worth = np.where(excluded > 0, _FORBIDDEN, worth)
        return worth.astype(np.float32)


def structure_logits(model: Model, scanned: Scanned) -> np.ndarray:
    return np.asarray(
        model(image_planes(model, scanned.image, scanned.dwell_ns, scanned.pixel_nm))[0]
    )

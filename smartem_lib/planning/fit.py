"""Whether the border model suits a tissue, judged without labels from a short and a long scan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.segment.segmenter import Segmenter

_FIELD_NM = 6144
_TURNS_AND_SCALES = ((1, 0.85), (2, 1.18), (3, 1.0))
MAX_UNSTEADINESS = 0.15
"""In nats. `benchmarks.fit` shows how this follows the true VI."""
_MIN_NOISE_COST = 0.01


class ModelFit(NamedTuple):
    """VIs in nats, against the segments of the long scan."""

    unsteadiness: float
    """Of the same scan, turned and slightly scaled. A model that knows the tissue does not care."""
    short_scan_vi: float | None

    @property
    def suits(self) -> bool:
        return self.unsteadiness <= MAX_UNSTEADINESS

    @property
    def advice(self) -> str:
        figure = f"turning the image changes its segments by a VI of {self.unsteadiness:.2f}"
        if not self.suits:
            return (
                f"The models do not suit this tissue: {figure}, over {MAX_UNSTEADINESS}. Label "
                "a few images and train the border model on them, as the manual's page on training "
                "shows. Until then use a uniform scan, because rescans would miss the errors."
            )
        if self.short_scan_vi is None:
            return f"The models suit this tissue: {figure}."
        if self.short_scan_vi < _MIN_NOISE_COST:
            return (
                f"The models suit this tissue ({figure}), and the short scan segments like the "
                "long one. Use a uniform scan at the short dwell."
            )
        short = f"the short scan by {self.short_scan_vi:.2f}"
        return f"The models suit this tissue: {figure}, and {short}."


def judge_fit(segmenter: Segmenter, short: np.ndarray | None, long: np.ndarray) -> ModelFit:
    """The two scans show one field, registered and with dark membranes."""
    side_px = round(_FIELD_NM / segmenter.pixel_nm)
    long = long[:side_px, :side_px].astype(np.float32)
    reference = scored_profiles(segmenter(long))

    def vi(segments: np.ndarray) -> float:
        return vi_of(count_overlaps(reference, segments)).total

    turned = [
        np.rot90(
            replace(segmenter, pixel_nm=segmenter.pixel_nm * scale)(np.rot90(long, turns).copy()),
            -turns,
        )
        for turns, scale in _TURNS_AND_SCALES
    ]
    short_vi = (
        None if short is None else vi(segmenter(short[:side_px, :side_px].astype(np.float32)))
    )
    return ModelFit(float(np.mean(list(map(vi, turned)))), short_vi)

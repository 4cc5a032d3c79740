"""Recipes for the networks that look at images: borders, structures and the homogenizer."""

from collections.abc import Sequence
from typing import Literal

import cv2
import numpy as np

from smartem_lib.core.levels import STANDARD, measure_levels
from smartem_lib.core.resample import turned
from smartem_lib.nets.inputs import CORRELATED_NOISE_LAG_PX, equalised, network_input
from smartem_lib.train.fields import Field, View
from smartem_lib.train.mixing import mixed_scan
from smartem_lib.train.objectives import ConditionalGan, PixelClassification, WeightedClassification
from smartem_lib.train.run import Recipe

Dwells = Literal["slowest", "any", "mixed"] | float
"""What a network trains on: SLOWEM2B, EM2B, FUSEDEM2B, or the one dwell of a FASTEM2B."""

STRONG = {"widths": (48, 80, 112, 128), "stride": 4, "blocks": 1}
FAST = {"widths": (32, 48, 64, 96), "stride": 4, "blocks": 0}
_TURN_DEG = 3
_HOMOGENIZER = {"inputs": 2, "outputs": 1, "widths": (16, 32, 48), "stride": 2, "blocks": 1}


def _scan(
    view: View, dwells: Dwells, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    if dwells == "mixed":
        return mixed_scan(view, rng)
    if dwells == "slowest":
        return view.reference, None
    if dwells == "any":
        return view.scan(view.dwells_ns[int(rng.integers(len(view.dwells_ns)))]), None
    return view.scan(min(view.dwells_ns, key=lambda t: abs(np.log(t / dwells)))), None


def pixel_recipe(
    role: str,
    fields: Sequence[Field],
    dwells: Dwells,
    size: dict[str, object],
    clahe: bool = False,
    shares: Sequence[float] | None = None,
) -> Recipe:
    """Learn the fields' targets: the mask of a structure, or borders and last their weights.

    `shares` says how often each field is drawn, and by default all are drawn alike.
    """

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        view = fields[int(rng.choice(len(fields), p=chances))].view(side_px, rng)
        image, dwell_ns = _scan(view, dwells, rng)
        image = equalised(image) if clahe else image
        planes = network_input(image, dwell_ns, measure_levels(image), CORRELATED_NOISE_LAG_PX)
        return planes, view.targets

    side_px, is_weighted = crop_side(fields, 224), role == "borders"
    chances = None if shares is None else np.divide(shares, sum(shares))
    architecture = {"inputs": 2, "outputs": len(fields[0].targets) - is_weighted, **size}
    objective = WeightedClassification if is_weighted else PixelClassification
    return Recipe(
        role,
        architecture,
        objective,
        sample,
        noise_lag_px=CORRELATED_NOISE_LAG_PX,
        int8=is_weighted,
    )


def homogenizer_recipe(fields: Sequence[Field], shares: Sequence[float] | None = None) -> Recipe:
    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        view = fields[int(rng.choice(len(fields), p=chances))].view(side_px, rng)
        image, dwell_ns = mixed_scan(view, rng)
        levels, turn_deg = measure_levels(image), rng.normal(0, _TURN_DEG)
        # It is given the aligned volume, whose pixels have been resampled and clipped to bytes.
        image, slow = (
            turned((each - levels.mean) / levels.contrast, turn_deg)
            for each in (image, view.reference)
        )
        image = (image * STANDARD.contrast + STANDARD.mean).clip(1, 255)
        dwell_ns = turned(dwell_ns, turn_deg, cv2.INTER_NEAREST)
        return network_input(image, dwell_ns, STANDARD), slow[None]

    side_px = crop_side(fields, 128)
    chances = None if shares is None else np.divide(shares, sum(shares))
    return Recipe("slow scan", _HOMOGENIZER, ConditionalGan, sample)


def crop_side(fields: Sequence[Field], wanted_px: int) -> int:
    return min(wanted_px, *(min(field.targets.shape[1:]) // 32 * 32 for field in fields))

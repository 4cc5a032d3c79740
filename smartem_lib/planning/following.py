"""Following the microscope's noise and the tissue's contrast from tile to tile."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.levels import STANDARD
from smartem_lib.planning.optimize import Option, Search

_STEPS_PER_DOUBLING = 4
_DRIFT_RANGE = (1 / 16, 64)
# One tile, such as one of a cell body, should not swing the dwell of those that follow.
_WEIGHT_OF_NEWEST = 0.35
# A further scan costs a frame's overhead, so a tile has to fall clearly short for one.
_SHORTFALL = 1.4


class Verdict(NamedTuple):
    noise: float
    """Against the contrast."""
    further_ns: float
    """The dwell of a further scan, or 0 if the tile needs none."""
    drift: float


class Follower:
    """*Drift* is the variance of the noise against the contrast, as a multiple of the measured one.

    The aim is always the quality that `quality_ns` would give here and now, so no tile gets much
    more than that dwell.
    """

    def __init__(
        self, search: Search, imaging: Imaging, noise: NoiseCurve, with_rescans: bool
    ) -> None:
        self._search, self._imaging, self._noise = search, imaging, noise
        self._with_rescans, self._way_at = with_rescans, cache(self._find_way)

    def _find_way(self, step: int, with_rescans: bool) -> Option:
        quality = self._search.quality.slowed(2 ** (step / _STEPS_PER_DOUBLING))
        return replace(self._search, quality=quality).as_good_as(
            self._imaging.quality_ns, with_rescans
        )

    def way(self, drift: float, with_rescans: bool = True) -> Option:
        step = round(_STEPS_PER_DOUBLING * math.log2(drift))
        return self._way_at(step, with_rescans and self._with_rescans)

    def imaging(self, drift: float) -> Imaging:
        return self._imaging.changed(**self.way(drift).schedule)

    def judge(self, scan: np.ndarray, drift: float) -> Verdict:
        """For the first scan of a tile that was imaged for this drift."""
        dwell_ns = self.way(drift).imaging.scan_dwell_ns
        noise = self._noise.in_scan(scan, dwell_ns)
        own = float(np.clip((noise / self._noise.at(dwell_ns)) ** 2, *_DRIFT_RANGE))
        had_ns, needed_ns = (self.way(each, False).imaging.scan_dwell_ns for each in (drift, own))
        further_ns, weight = 0.0, _WEIGHT_OF_NEWEST
        if needed_ns > _SHORTFALL * had_ns:
            enough = (ns for ns in self._search.freedom.dwells_ns if ns >= needed_ns - had_ns)
            further_ns, weight = min(enough, default=needed_ns), 2 * weight
        return Verdict(noise / STANDARD.contrast, further_ns, drift ** (1 - weight) * own**weight)

"""Where rescans pay on the clock, over the noise of a microscope and the overhead of a rescan."""

from dataclasses import replace

import numpy as np

from smartem_lib.planning.optimize import AS_GOOD_VI, Search, fastest
from smartem_lib.planning.quality import Quality

NOISE_LEVELS = np.geomspace(200, 1600, 10)
RESCAN_SECONDS = np.geomspace(0.003, 10, 12)


def saving(search: Search, conventional_ns: float) -> float:
    """The fastest uniform scan's wall time over that of the fastest rescans, or NaN without either.

    Both are as good as a conventional scan on the same microscope.
    """
    worst = search.uniform(conventional_ns).expected.loosened(AS_GOOD_VI)
    options = list(search.options())
    uniform, smart = (
        fastest((option for option in options if option.imaging.is_uniform == kind), worst)
        for kind in (True, False)
    )
    return uniform.wall_seconds / smart.wall_seconds if uniform and smart else np.nan


def savings(search: Search, conventional_ns: float) -> np.ndarray:
    """(overhead, noise), by our curves. All else is as in `search`."""
    plain = search.overheads.changed(
        rescan_ns_per_px=0, crop_ns_per_px=None, stream_ns_per_point=None, grab_rescans=False
    )
    by_noise = [replace(search, quality=Quality.ours(level)) for level in NOISE_LEVELS]
    return np.array(
        [
            [saving(replace(own, overheads=overheads), conventional_ns) for own in by_noise]
            for overheads in (plain.changed(rescan_s=seconds) for seconds in RESCAN_SECONDS)
        ]
    )

"""Masks of active zones, from points that a person has clicked."""

import cc3d
import numpy as np

_REACH_NM = 150
_WIDEST_NM = 400
_LEAST_PEAK = 0.02
_MOST_LEVEL = 0.4
_BLIND_RADIUS_NM = 40


def zones_at_points(
    chances: np.ndarray, points: np.ndarray, voxel_nm: tuple[float, float]
) -> np.ndarray:
    """Around each (z, y, x), the likeliest zone in a network's `chances`, however faint that is.

    Where the network sees nothing at all, the zone is a small ball.
    """
    zones, steps_nm = np.zeros(chances.shape, bool), np.take(voxel_nm, [0, 1, 1])
    for point in np.clip(np.rint(points), 0, np.subtract(chances.shape, 1)).astype(int):
        reach = np.ceil(_WIDEST_NM / steps_nm).astype(int)
        start, stop = np.maximum(point - reach, 0), np.minimum(point + reach + 1, chances.shape)
        box = tuple(map(slice, start, stop))
        offsets = zip(np.ogrid[box], point, steps_nm, strict=True)
        distance_nm = np.sqrt(sum(((at - centre) * nm) ** 2 for at, centre, nm in offsets))
        near = chances[box] * np.clip(1 - (distance_nm / _REACH_NM) ** 2, 0, None)
        peak = np.unravel_index(near.argmax(), near.shape)
        if near[peak] < _LEAST_PEAK:
            zones[box] |= distance_nm <= _BLIND_RADIUS_NM
        else:
            parts = cc3d.connected_components(chances[box] > min(near[peak] / 2, _MOST_LEVEL))
            zones[box] |= parts == parts[peak]
    return zones

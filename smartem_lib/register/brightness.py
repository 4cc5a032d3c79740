"""Gains and offsets that bring a section's tiles to one 8-bit scale, without steps between them."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from smartem_lib.core.levels import STANDARD, Levels

# Without a pull toward no correction, shading within tiles adds up to a ramp across the section.
_PULL = 0.02


def _relax(count: int, differences: Mapping[tuple[int, int], float]) -> np.ndarray:
    """Values v, as near 0 as may be, such that v[i] - v[j] is each given difference."""
    if not differences:
        return np.zeros(count)
    rows = np.arange(len(differences)).repeat(2)
    signs = np.tile([1.0, -1.0], len(differences))
    incidence = sparse.csc_array(
        (signs, (rows, np.ravel(list(differences)))), (len(differences), count)
    )
    normal = incidence.T @ incidence + _PULL * sparse.eye_array(count)
    return np.asarray(spsolve(normal.tocsc(), incidence.T @ np.array(list(differences.values()))))


def equalise(
    tiles: Sequence[Levels],
    overlaps: Mapping[tuple[int, int], tuple[Levels, Levels]],
    matched: set[tuple[int, int]],
) -> np.ndarray:
    """(gain, offset) for each tile. Contrast is compared only where tissue was matched."""
    ratios = {
        pair: np.log(b.contrast / a.contrast)
        for pair, (a, b) in overlaps.items()
        if pair in matched
    }
    gain = np.exp(_relax(len(tiles), ratios))
    means, contrasts = np.array(tiles).T
    # Gains act about the section's mean, so that a detector's offset does not disturb them.
    centre = np.median(means)
    gain *= STANDARD.contrast / np.percentile(gain * contrasts, 90)
    steps = {
        (i, j): gain[j] * (b.mean - centre) - gain[i] * (a.mean - centre)
        for (i, j), (a, b) in overlaps.items()
    }
    return np.column_stack([gain, STANDARD.mean - gain * centre + _relax(len(tiles), steps)])

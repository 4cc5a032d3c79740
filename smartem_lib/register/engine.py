"""The parts of FEABAS that are used, made importable, with points as (y, x)."""

import numpy as np
from feabas import config
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

# The wheel ships no settings file, and the rest of FEABAS cannot be imported with its own default.
# Work is spread by Dask here, so FEABAS never starts a pool of its own.
config.general_settings()["parallel_framework"] = "process"

from feabas import constant, matcher  # noqa: E402
from feabas.mesh import Mesh  # noqa: E402
from feabas.optimizer import SLM  # noqa: E402
from feabas.stitcher import Stitcher  # noqa: E402

__all__ = ["FIXED", "INITIAL", "MOVING", "SLM", "Mesh", "Stitcher"]

INITIAL = constant.MESH_GEAR_INITIAL
FIXED = constant.MESH_GEAR_FIXED
MOVING = constant.MESH_GEAR_MOVING
# Without a limit the solver runs for ever on a tolerance that rounding does not let it reach,
# and its stopping rule by perturbation draws unseeded random numbers.
SOLVER = {"tol": 1e-4, "maxiter": 1500, "tolerated_perturbation": None}


def match_blocks(
    first: np.ndarray, second: np.ndarray, reach_px: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For (n, y, x) blocks: how far from its centre each second block shows the first one's centre.

    Also returns a confidence from 0 to 1, which compares the peak with that of a mirror image.
    Shifts that are known to lie within `reach_px` are found with far less padding.
    """
    if reach_px:
        first, second = (np.pad(b, [(0, 0), (0, reach_px), (0, reach_px)]) for b in (first, second))
    right, down, confidence = matcher.xcorr_fft(first, second, subpixel=True, pad=not reach_px)
    return np.column_stack([down, right]), confidence


def match_images(
    first: np.ndarray, second: np.ndarray, min_confidence: float, usual_px: int
) -> np.ndarray | None:
    """What to add to a point of `first` to find it in `second`, or None.

    A shift of up to `usual_px` is found sooner, and to a fraction of a pixel.
    """
    (shift,), (confidence,) = match_blocks(first[None], second[None], usual_px)
    if confidence > min_confidence and np.abs(shift).max() <= usual_px:
        return np.asarray(shift + np.subtract(second.shape, first.shape) / 2)
    right, down, confidence = matcher.global_translation_matcher(
        first, second, conf_thresh=min_confidence
    )
    return np.array([down, right]) if confidence > min_confidence else None


def vertices(mesh: Mesh, gear: int) -> np.ndarray:
    return np.asarray(mesh.vertices_w_offset(gear=gear), float)[:, ::-1]


def interpolate_between(source: np.ndarray, target: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move `points` as the mesh vertices around them move; outside, as the nearest one."""
    moves = LinearNDInterpolator(source, target - source)(points)
    outside = np.isnan(moves[..., 0])
    if outside.any():
        moves[outside] = NearestNDInterpolator(source, target - source)(points[outside])
    return np.asarray(points + moves)

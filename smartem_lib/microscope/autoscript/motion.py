"""Moving the specimen stage in an order that keeps the wafer clear of the pole piece."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from smartem_lib.core.geometry import StagePosition

AXES = ("x", "y", "z", "r", "t")
"""AutoScript's names for the fields of a StagePosition."""

_TOLERANCE = {"x": 5e-6, "y": 5e-6, "z": 1e-6, "r": 1e-3, "t": 1e-3}


def _is_at(axis: str, value: float, wanted: float) -> bool:
    gap = math.remainder(value - wanted, math.tau) if axis == "r" else value - wanted
    return abs(gap) <= _TOLERANCE[axis]


def axes_astray(current: Mapping[str, float], target: StagePosition) -> dict[str, float]:
    """The target's values on the axes that are not there yet."""
    return {
        axis: wanted
        for axis, wanted in zip(AXES, target, strict=True)
        if wanted is not None and not _is_at(axis, current[axis], wanted)
    }


def safe_moves(current: Mapping[str, float], target: StagePosition) -> Iterator[dict[str, float]]:
    """A tilted wafer sweeps upward when it turns. So: level, turn, travel, set the height, tilt."""
    changes = axes_astray(current, target)
    levels = ("r" in changes or "t" in changes) and not _is_at("t", current["t"], 0)
    if levels:
        yield {"t": 0.0}
    if "r" in changes:
        yield {"r": changes["r"]}
    yield {"x": target.x_m, "y": target.y_m}
    if "z" in changes:
        yield {"z": changes["z"]}
    tilt = current["t"] if target.tilt_rad is None else target.tilt_rad
    if not _is_at("t", 0 if levels else current["t"], tilt):
        yield {"t": tilt}


def current_axes(client: Any) -> dict[str, float]:
    position = client.specimen.stage.current_position
    return {axis: getattr(position, axis) or 0.0 for axis in AXES}

"""Checking a plan against the instrument's limits, before anything moves."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from smartem_lib.config.acquisition import Instrument
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import StagePosition
from smartem_lib.microscope.autoscript.frames import field_size_m, resolution
from smartem_lib.microscope.autoscript.motion import AXES
from smartem_lib.wafer.grid import Mosaic


def check_plan(
    client: Any, settings: Instrument, mosaics: Sequence[Mosaic], dwells_ns: Sequence[float]
) -> None:
    beam = client.beams.electron_beam
    for dwell_ns in dwells_ns:
        _require("The dwell", dwell_ns * 1e-9, _limits(beam.scanning.dwell_time), "s")
    stage_limits = _stage_limits(client.specimen.stage, settings)
    available = beam.scanning.resolution.available_values
    for mosaic in mosaics:
        if resolution(mosaic) not in available:
            raise SmartEMError(
                f"The microscope has no {resolution(mosaic)} frame. Set "
                "imaging.tile_width_px and tile_height_px to one of: "
                f"{', '.join(available)}."
            )
        _require(
            "The field width",
            field_size_m(mosaic)[1],
            _limits(beam.horizontal_field_width),
            "m",
        )
        if mosaic.sroi.focus_m is not None:
            _require(
                f"The focus of {mosaic.name}",
                mosaic.sroi.focus_m,
                _limits(beam.working_distance),
                "m",
            )
        for position in _outermost_positions(mosaic):
            _check_position(position, stage_limits, mosaic.name)


def _stage_limits(stage: Any, settings: Instrument) -> dict[str, list[tuple[float, float]]]:
    limits: dict[str, list[tuple[float, float]]] = {
        axis: [(low * 1e-3, high * 1e-3)] for axis, (low, high) in settings.stage_limits_mm.items()
    }
    if hasattr(stage, "get_axis_limits"):
        for axis in "xyzt":
            reported = stage.get_axis_limits(axis)
            limits.setdefault(axis, []).append((reported.min, reported.max))
    if not {"x", "y", "z"} <= set(limits):
        raise SmartEMError(
            "This AutoScript version reports no stage limits. Give x, y and z in "
            "microscope.stage_limits_mm, so that the plan can be checked before any move."
        )
    return limits


def _outermost_positions(mosaic: Mosaic) -> Iterator[StagePosition]:
    """Positions are linear along a row, so its two ends bound it."""
    for row, wanted in enumerate(mosaic.wanted):
        for column in np.flatnonzero(wanted)[[0, -1]] if wanted.any() else ():
            centre = (
                np.multiply((row, column), mosaic.step_px) + (np.array(mosaic.tile_shape) - 1) / 2
            )
            yield mosaic.stage_position(centre)


def _check_position(
    position: StagePosition, limits: dict[str, list[tuple[float, float]]], mosaic: str
) -> None:
    for axis, value in zip(AXES, position, strict=True):
        if value is not None:
            for ends in limits.get(axis, []):
                _require(
                    f"Stage {axis} on section {mosaic}",
                    value,
                    ends,
                    "m" if axis in "xyz" else "rad",
                )


def _limits(setting: Any) -> tuple[float, float]:
    return setting.limits.min, setting.limits.max


def _require(what: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] - 1e-15 <= value <= limits[1] + 1e-15:
        raise SmartEMError(
            f"{what} would be {value:.6g} {unit}, outside the limits of {limits[0]:.6g} to "
            f"{limits[1]:.6g}. Nothing has moved. Correct the S-ROI list or the imaging settings."
        )

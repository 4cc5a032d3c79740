"""Fitting a wafer map to the stage, from landmarks whose stage positions the user has read off."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import StagePosition, apply_affine, fit_affine
from smartem_lib.readers.srois.sroi import Sroi, default_name
from smartem_lib.readers.srois.table import LENGTH_UNITS
from smartem_lib.readers.srois.wafer_maps import WaferMap
from smartem_lib.readers.tables import read_table, words

_LEAST_LANDMARKS = 3
_LEAST_SPREAD = 0.03
_MOST_STRETCH = 0.05
_ID_WORDS = {"landmark", "id", "name", "number"}
_EXPECTED = "the columns `landmark`, `x (mm)` and `y (mm)`"


class StageFit(NamedTuple):
    to_stage: np.ndarray
    """From the map's (x, y) to the stage's, in metres."""
    residuals_um: dict[int, float]
    stretch: float
    """By which share it is longer one way than the other."""

    def describe(self) -> str:
        worst = max(self.residuals_um, key=self.residuals_um.__getitem__)
        text = (
            f"{len(self.residuals_um)} landmarks fit the stage with a residual of at most "
            f"{self.residuals_um[worst]:.1f} um (landmark {worst}), and a stretch of "
            f"{self.stretch:.1%}."
        )
        is_exact = len(self.residuals_um) == _LEAST_LANDMARKS
        return text + " Any three fit exactly, so add a fourth to check them." * is_exact


def _quantity(heading: str) -> list[str]:
    return [word for word in words(heading) if word != "stage"] or [""]


def read_landmarks(path: Path) -> dict[int, np.ndarray]:
    """Each one's stage (x, y) in metres, by its id in the map."""
    table = read_table(
        path, lambda cells: {"x", "y"} <= {_quantity(c)[0] for c in cells}, _EXPECTED
    )
    headings = list(map(_quantity, table.headings))
    axes = [next(n for n, own in enumerate(headings) if own[0] == axis) for axis in "xy"]
    named = next((n for n, own in enumerate(headings) if own[0] in _ID_WORDS), None)
    if named is None or any(headings[n][-1] not in LENGTH_UNITS for n in axes):
        raise table.error(table.header_line, f"needs {_EXPECTED}, in m, mm, um or nm.")
    positions = {}
    for line in table.rows:
        number = table.number(line, named)
        if number % 1 or int(number) in positions:
            raise table.error(line, f"landmark {number:g} is no id, or comes twice. Correct it.")
        positions[int(number)] = np.array(
            [table.number(line, n) * LENGTH_UNITS[headings[n][-1]] for n in axes]
        )
    return positions


def fit_to_stage(wafer_map: WaferMap, table: Path | None, tolerance_um: float) -> StageFit:
    on_stage = read_landmarks(table) if table else wafer_map.landmarks_m
    path = table or wafer_map.path
    listed = ", ".join(map(str, sorted(wafer_map.landmarks))) or "none"
    if unknown := on_stage.keys() - wafer_map.landmarks.keys():
        raise SmartEMError(
            f"{path}: {wafer_map.path} has no landmark {min(unknown)}. Its landmarks: {listed}."
        )
    if len(on_stage) < _LEAST_LANDMARKS:
        raise SmartEMError(
            f"{path}: three or more landmarks must place the map on the stage, and its landmarks "
            f"are {listed}. Drive to each, and list them in a table with {_EXPECTED}. Name that "
            "with --landmarks, or in wafer.landmarks."
        )
    source, target = (
        np.array([own[n] for n in on_stage]) for own in (wafer_map.landmarks, on_stage)
    )
    for points in (source, target):
        longest, shortest = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if shortest <= _LEAST_SPREAD * longest:
            raise SmartEMError(f"{path}: the landmarks lie in one line. Add one far to its side.")
    affine = fit_affine(source, target)
    residuals_um = np.linalg.norm(apply_affine(affine, source) - target, axis=1) * 1e6
    longest, shortest = np.linalg.svd(affine[:, :2], compute_uv=False)
    fit = StageFit(
        affine,
        dict(zip(on_stage, residuals_um.tolist(), strict=True)),
        longest / max(shortest, 1e-30) - 1,
    )
    if residuals_um.max() > tolerance_um or fit.stretch > _MOST_STRETCH:
        raise SmartEMError(
            f"{path}: the fit is too poor to use. {fit.describe()} The limits are "
            f"{tolerance_um:g} um (wafer.landmark_tolerance_um) and {_MOST_STRETCH:.0%}. Check the "
            "landmarks' ids, and read their positions again."
        )
    return fit


def placed_srois(wafer_map: WaferMap, fit: StageFit, roi: int) -> dict[str, Sroi]:
    """Each is scanned along its outline's first edge, so that all sections stand alike."""
    srois = {}
    for number, outline in wafer_map.outlines(roi).items():
        corners = apply_affine(fit.to_stage, outline)
        along_x, along_y = corners[1] - corners[0]
        srois[f"section {number}"] = Sroi(
            default_name(number),
            StagePosition(*corners.mean(axis=0).tolist()),
            scan_rotation_rad=math.atan2(along_y, along_x),
            outline_m=tuple(map(tuple, corners.tolist())),
        )
    return srois

"""MagFinder's .magc and SBEMimage's .mass.json: sections as outlines in a picture of the wafer."""

import configparser
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.core.text import read_text

_MAGC_GROUP = re.compile(r"(section|roi|landmark)s?\.(\d{1,6})(?:\.(\d{1,6}))?", re.IGNORECASE)
_ORDER_NAMES = ("serial_order", "serialorder")


@dataclass
class WaferMap:
    """Points are (x, y) in the picture's pixels, and everything goes by its id."""

    path: Path
    sections: dict[int, np.ndarray] = field(default_factory=dict)
    rois: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)
    landmarks: dict[int, np.ndarray] = field(default_factory=dict)
    landmarks_m: dict[int, np.ndarray] = field(default_factory=dict)
    """On the stage, if the file has them."""
    cutting_order: list[int] = field(default_factory=list)

    def outlines(self, roi: int) -> dict[int, np.ndarray]:
        """In cutting order. A section without any ROI is imaged whole."""
        known = sorted({*self.sections, *self.rois})
        order = self.cutting_order or known
        if len(set(order)) < len(order) or set(order) - set(known):
            raise SmartEMError(
                f"{self.path}: its serial order repeats a section, or names one that it does not "
                "have. Order the sections again."
            )
        if lacking := [n for n in order if roi not in self.rois.get(n, {} if roi else {0: 0})]:
            raise SmartEMError(
                f"{self.path}: section {lacking[0]} has no ROI {roi}. Draw it, or set wafer.roi."
            )
        return {n: self.rois[n][roi] if n in self.rois else self.sections[n] for n in order}

    def warn_of_doubts(self, roi: int) -> None:
        known = {*self.sections, *self.rois}
        if not self.cutting_order:
            log.warning("%s: has no cutting order, so the sections go by their ids.", self.path)
        elif unordered := known - set(self.cutting_order):
            log.warning(
                "%s: %d section(s) are not in the cutting order and are left out, such as %d.",
                self.path,
                len(unordered),
                min(unordered),
            )
        if any(len(own) > 1 for own in self.rois.values()):
            log.warning("%s: has several ROIs. Only ROI %d is imaged (wafer.roi).", self.path, roi)


def is_wafer_map(path: Path) -> bool:
    return bool(re.search(r"\.magc$|\.mass(?: ?\(\d+\))?\.json$", path.name, re.IGNORECASE))


def read_wafer_map(path: Path) -> WaferMap:
    return _read_magc(path) if path.suffix.lower() == ".magc" else _read_mass(path)


def _numbers(path: Path, place: str, value: object) -> np.ndarray:
    """From a list, or from text that holds one."""
    if isinstance(value, str):
        value = [cell for cell in re.split(r"[\s,\[\]]+", value) if cell]
    try:
        numbers = np.array(value, float).ravel()
    except (ValueError, TypeError, OverflowError):
        numbers = np.array([np.nan])
    if not (np.abs(numbers) < 1e12).all():
        raise SmartEMError(f"{path}, {place}: must be a list of numbers. Export the file again.")
    return numbers


def _points(path: Path, place: str, value: object, least: int) -> np.ndarray:
    numbers = _numbers(path, place, value)
    if len(numbers) % 2 or len(numbers) < 2 * least:
        raise SmartEMError(
            f"{path}, {place}: needs {least} or more pairs of x and y. Draw it again."
        )
    return numbers.reshape(-1, 2)


def _read_magc(path: Path) -> WaferMap:
    parser, found = configparser.ConfigParser(interpolation=None), WaferMap(path)
    try:
        parser.read_string(read_text(path), path.name)
    except configparser.Error as error:
        problem = " ".join(str(error).split())[:200]
        raise SmartEMError(f"{path}: is damaged ({problem}). Export it again.") from error
    for name in parser.sections():
        entries, place = parser[name], f"[{name}]"
        if name.lower() in _ORDER_NAMES:
            text = next((entries[key] for key in _ORDER_NAMES if key in entries), "")
            found.cutting_order = _numbers(path, place, text).astype(int).tolist()
        elif match := _MAGC_GROUP.fullmatch(name):
            kind, number = match[1].lower(), int(match[2])
            if kind == "landmark":
                found.landmarks[number] = _points(path, place, entries.get("location"), 1)[0]
            elif kind == "section":
                found.sections[number] = _points(path, place, entries.get("polygon"), 3)
            else:
                outline = _points(path, place, entries.get("polygon"), 3)
                found.rois.setdefault(number, {})[int(match[3] or 0)] = outline
    return found


def _by_id(group: Any) -> list[tuple[int, Any]]:
    pairs = enumerate(group) if isinstance(group, list) else (group or {}).items()
    return [(int(key), value) for key, value in pairs]


def _read_mass(path: Path) -> WaferMap:
    found, place = WaferMap(path), "its start"
    try:
        content = json.loads(read_text(path))
        for number, section in _by_id(content["sections"]):
            place = f"section {number}"
            if section.get("sample") or not section.get("rois"):
                found.sections[number] = _points(path, place, section["sample"]["polygon"], 3)
            for roi, drawn in _by_id(section.get("rois")):
                found.rois.setdefault(number, {})[roi] = _points(path, place, drawn["polygon"], 3)
        for number, landmark in _by_id(content.get("landmarks")):
            place = f"landmark {number}"
            found.landmarks[number] = _points(path, place, landmark["source"]["location"], 1)[0]
            if location_um := (landmark.get("target") or {}).get("location"):
                found.landmarks_m[number] = _points(path, place, location_um, 1)[0] * 1e-6
        order = _numbers(path, "serial_order", content.get("serial_order") or [])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise SmartEMError(
            f"{path}, {place}: is not as in a .mass.json ({type(error).__name__}: {error}). "
            "Export it again."
        ) from error
    found.cutting_order = order.astype(int).tolist()
    return found

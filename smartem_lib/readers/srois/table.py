"""S-ROI lists as CSV or TSV tables."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from smartem_lib.config.acquisition import MAX_GRID_SIDE, MAX_SECTIONS
from smartem_lib.core.geometry import StagePosition
from smartem_lib.core.progress import log
from smartem_lib.readers.srois.sroi import Sroi, default_name
from smartem_lib.readers.tables import Table, read_table, words

LENGTH_UNITS = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9}
_ANGLE = {"rad": 1.0, "radians": 1.0, "deg": math.pi / 180, "degrees": math.pi / 180}
_SHARE = {"fraction": 1.0, "percent": 0.01}
_PLAIN = {"": 1.0}
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("x", "y", "z", "width", "height", "outline", "focus"), LENGTH_UNITS),
    **dict.fromkeys(("rotation", "stage rotation", "tilt"), _ANGLE),
    **dict.fromkeys(("contrast", "brightness"), _SHARE),
    **dict.fromkeys(("name", "rows", "columns", "grid", "stigmator x", "stigmator y"), _PLAIN),
}
_SYNONYMS = {
    **dict.fromkeys(("section", "section name", "id", "sroi", "s roi"), "name"),
    **{f"stage {axis}": axis for axis in ("x", "y", "z", "tilt")},
    "scan rotation": "rotation",
    "cols": "columns",
    "polygon": "outline",
    "working distance": "focus",
}
_NOTES = {"note", "notes", "comment", "comments", ""}


class _Column(NamedTuple):
    position: int
    factor: float


def _parse_heading(heading: str) -> tuple[str, str]:
    """Split a heading into its quantity and its unit."""
    parts = words(heading.replace("%", " percent "))
    whole, without_last = " ".join(parts), " ".join(parts[:-1])
    if whole not in _UNITS | _SYNONYMS and without_last in _UNITS | _SYNONYMS:
        return _SYNONYMS.get(without_last, without_last), parts[-1]
    return _SYNONYMS.get(whole, whole), ""


def _is_header(cells: list[str]) -> bool:
    quantities = {_parse_heading(cell)[0] for cell in cells}
    return {"x", "y"} <= quantities or "outline" in quantities


def _find_columns(table: Table) -> dict[str, _Column]:
    columns = {}
    for position, heading in enumerate(table.headings):
        quantity, unit = _parse_heading(heading)
        if quantity not in _UNITS:
            if quantity not in _NOTES:
                log.warning(
                    "%s: column '%s' is not an S-ROI field, so it is not used.", table.path, heading
                )
        elif quantity in columns:
            raise table.error(table.header_line, f"two columns give {quantity}. Keep one.")
        elif unit not in _UNITS[quantity]:
            choices = ", ".join(f"{quantity}_{u}".strip("_") for u in _UNITS[quantity])
            problem = f"the unit of column '{heading}' is not clear. Name it one of: {choices}."
            raise table.error(table.header_line, problem)
        else:
            columns[quantity] = _Column(position, _UNITS[quantity][unit])
    return columns


class _Row:
    def __init__(self, table: Table, columns: dict[str, _Column], line: int) -> None:
        self._table, self._columns, self._line = table, columns, line

    def text(self, quantity: str) -> str:
        column = self._columns.get(quantity)
        return self._table.rows[self._line][column.position] if column else ""

    def number(self, quantity: str, text: str | None = None) -> float | None:
        if not self.text(quantity):
            return None
        position, factor = self._columns[quantity]
        return self._table.number(self._line, position, text) * factor

    def pair(self, first: str, second: str) -> tuple[float, float] | None:
        a, b = self.number(first), self.number(second)
        if (a is None) != (b is None):
            raise self._table.error(self._line, f"give both {first} and {second}, or neither.")
        return None if a is None or b is None else (a, b)

    def grid(self) -> tuple[int, int] | None:
        sides = self.pair("rows", "columns")
        if text := self.text("grid"):
            match = re.fullmatch(r"(\d{1,9})\s*[xX\u00d7]\s*(\d{1,9})", text)
            if sides or not match:
                raise self._table.error(
                    self._line, "give either grid as 30x30, or rows and columns."
                )
            sides = int(match[1]), int(match[2])
        if sides and not all(side % 1 == 0 and 1 <= side <= MAX_GRID_SIDE for side in sides):
            problem = f"rows and columns must be whole numbers from 1 to {MAX_GRID_SIDE}."
            raise self._table.error(self._line, problem)
        return (int(sides[0]), int(sides[1])) if sides else None

    def outline(self) -> tuple[tuple[float, float], ...] | None:
        parts = re.findall(r"[^\s;()\[\]]+", re.sub(r",\s", " ", self.text("outline")))
        values = [self.number("outline", part) or 0.0 for part in parts]
        if parts and (len(values) < 6 or len(values) % 2):
            problem = "an outline needs three or more corners, written as 'x y; x y; x y'."
            raise self._table.error(self._line, problem)
        return tuple(zip(values[::2], values[1::2], strict=True)) or None

    def sroi(self, index: int) -> Sroi:
        grid, extent, outline = self.grid(), self.pair("height", "width"), self.outline()
        if sum(size is not None for size in (grid, extent, outline)) > 1:
            raise self._table.error(
                self._line, "give only one of a grid, an extent and an outline."
            )
        centre = self.pair("x", "y") or (outline[0] if outline else None)
        if centre is None:
            raise self._table.error(
                self._line, "x and y are empty. Fill them in, or delete the row."
            )
        others = (self.number(axis) for axis in ("z", "stage rotation", "tilt"))
        return Sroi(
            name=self.text("name") or default_name(index),
            position=StagePosition(*centre, *others),
            scan_rotation_rad=self.number("rotation") or 0.0,
            grid=grid,
            extent_m=extent,
            outline_m=outline,
            focus_m=self.number("focus"),
            stigmator=self.pair("stigmator x", "stigmator y"),
            contrast=self.number("contrast"),
            brightness=self.number("brightness"),
        )


def read_sroi_table(path: Path) -> dict[str, Sroi]:
    """The S-ROIs, each under the place in the file that gave it."""
    table = read_table(
        path, _is_header, "columns such as name, x_mm, y_mm, rotation_deg", MAX_SECTIONS
    )
    columns = _find_columns(table)
    return {
        f"line {line}": _Row(table, columns, line).sroi(index)
        for index, line in enumerate(table.rows)
    }

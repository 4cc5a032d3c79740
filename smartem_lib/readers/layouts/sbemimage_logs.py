"""The logs of an SBEMimage stack. Each run has its own, and may have other settings."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, FiniteFloat, PositiveFloat

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import read_text

_MAX_LOG_BYTES = 1_000_000_000
_NUMPY_NAME = re.compile(r"\b(?:(?:np|numpy)\.(?:(True|False)_|\w+(?=\())|array(?=\())")
_PLACE = re.compile(r"((?:[agr]\d+_)+)t(\d+)")


class _Header(BaseModel):
    """The lists have an item for each grid."""

    pixel_sizes: list[PositiveFloat] = []
    rotation_angles: list[FiniteFloat] = []
    slice_thickness: FiniteFloat | None = None


class Entry(NamedTuple):
    path: Path
    grid: str
    """Such as g0001, or a0003_r0000 in array mode."""
    tile: int
    slice: int
    corner_nm: tuple[float, float]
    """(y, x) of the tile's centre, less half the size of its grid."""
    pixel_nm: float | None
    angle_deg: float
    section_nm: float | None


def image_lists(source: Path) -> list[Path]:
    """Without those of the overviews."""
    lists = sorted(source.glob("meta/logs/imagelist_*.txt"))
    return [path for path in lists if not path.name.startswith("imagelist_ov")]


def read_entries(source: Path) -> list[Entry]:
    """A tile that was taken again in a later run replaces its earlier entry."""
    logs = {p.stem.removeprefix("metadata_"): p for p in source.glob("meta/logs/metadata_*.txt")}
    entries, grid_numbers = dict[Path, Entry](), dict[str, int]()
    for image_list in image_lists(source):
        started = image_list.stem.removeprefix("imagelist_")
        run = max((stamp for stamp in logs if stamp <= started), default=min(logs, default=None))
        header, logged = _metadata(logs[run]) if run else (_Header(), {})
        for path, corner_nm, number in _lines(source, image_list):
            match = next(reversed(list(_PLACE.finditer(path.name))), None)
            grid, tile = (match[1].rstrip("_"), int(match[2])) if match else ("g0000", len(entries))
            counted = grid_numbers.setdefault(grid, len(grid_numbers))
            at = logged.get(path.name, int(grid[1:]) if re.fullmatch(r"g\d+", grid) else counted)
            pixel_nm, angle_deg = (
                _of_grid(v, at) for v in (header.pixel_sizes, header.rotation_angles)
            )
            thickness = header.slice_thickness or None
            entries[path] = Entry(
                path, grid, tile, number, corner_nm, pixel_nm, angle_deg or 0, thickness
            )
    return list(entries.values())


def _of_grid(values: list[float], grid: int) -> float | None:
    return values[grid] if grid < len(values) else values[0] if len(set(values)) == 1 else None


def _lines(source: Path, image_list: Path) -> Iterator[tuple[Path, tuple[float, float], int]]:
    for number, line in enumerate(read_text(image_list, _MAX_LOG_BYTES).split("\n"), 1):
        if not line.strip():
            continue
        try:
            relative, x_nm, y_nm, _, section = line.strip().rstrip(";").rsplit(";", 4)
            path = source / relative.replace("\\", "/")
            corner_nm = (round(float(y_nm)), round(float(x_nm)))
            slice_number, is_there = int(section), path.is_file()
        except (ValueError, OverflowError, OSError) as error:
            raise SmartEMError(
                f"{image_list}, line {number}: is not `path;x;y;z;slice`. Mend or delete it."
            ) from error
        if not is_there:
            raise SmartEMError(
                f"{image_list}, line {number}: {path} does not exist. Restore the tile, or delete "
                "the line."
            )
        yield path, corner_nm, slice_number


def _literal(text: str) -> Any:
    """NumPy 2 prints its numbers as np.float64(1.5), and its flags as np.True_."""
    return ast.literal_eval(_NUMPY_NAME.sub(r"\1", text.strip()))


def _metadata(path: Path) -> tuple[_Header, dict[str, int]]:
    """The run's settings, and by file name the number of each array tile's grid."""
    header, grids = _Header(), dict[str, int]()
    for number, line in enumerate(read_text(path, _MAX_LOG_BYTES).split("\n"), 1):
        kind, _, literal = line.partition(":")
        try:
            if kind == "SESSION":
                header = _Header.model_validate(_literal(literal))
            elif kind == "TILE" and re.search(r"_[ar]\d+_", literal):
                tile = dict(_literal(literal))
                name = re.split(r"[\\/]", str(tile.get("filename")))[-1]
                grids |= (
                    {name: int(str(tile["tileid"]).partition(".")[0])} if "tileid" in tile else {}
                )
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError) as error:
            raise SmartEMError(
                f"{path}, line {number}: the {kind} entry is damaged. Mend or delete it."
            ) from error
    return header, grids

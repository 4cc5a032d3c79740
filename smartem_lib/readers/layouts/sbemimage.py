"""SBEMimage stacks."""

import ast
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, rotation
from smartem_lib.core.text import read_text
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.source import Hints, Layout, Sections, SourceTile

_MAX_LOG_BYTES = 1_000_000_000


def read_sbemimage(source: Path, hints: Hints) -> Layout | None:
    lists = sorted(source.glob("meta/logs/imagelist_*.txt"))
    if not lists:
        return None
    hints.refuse("an SBEMimage stack", "overlap", "order", "rescan_dwell_ns")
    # A tile that was taken again in a later run replaces its earlier entry.
    entries = {path: entry for image_list in lists for path, entry in _entries(source, image_list)}
    session = _last_session(source)
    grids = {int(match[1]) for path in entries if (match := re.search(r"_g(\d+)_t\d+", path.name))}

    def of_grids(key: str) -> float | None:
        values = {value for grid, value in enumerate(session.get(key, [])) if grid in grids}
        if len(values) > 1:
            raise SmartEMError(
                f"{source}: its grids differ in {key} ({sorted(values)}). Import a copy whose "
                "image lists name one grid."
            )
        return next(iter(values), None)

    pixel_nm = hints.pixel_nm or of_grids("pixel_sizes")
    if not pixel_nm:
        raise SmartEMError(
            f"{source}: meta/logs has no metadata with a pixel size. Pass --pixel-nm."
        )
    angle = math.radians(of_grids("rotation_angles") or 0)
    readings = {
        f"grid turned by {math.degrees(turn):g} degrees": _sections(
            entries, rotation(turn) / pixel_nm
        )
        for turn in {angle, -angle}
    }
    return Layout(readings, pixel_nm, session.get("slice_thickness"))


def _entries(source: Path, image_list: Path) -> list[tuple[Path, tuple[int, float, float]]]:
    entries = []
    for number, line in enumerate(read_text(image_list, _MAX_LOG_BYTES).split("\n"), 1):
        try:
            if line.strip():
                relative, x_nm, y_nm, _, section = line.rsplit(";", 4)
                entries.append(
                    (source / relative.replace("\\", "/"), (int(section), float(y_nm), float(x_nm)))
                )
        except ValueError as error:
            raise SmartEMError(
                f"{image_list}, line {number}: is not `path;x;y;z;slice`. Mend or delete it."
            ) from error
    return entries


def _last_session(source: Path) -> dict[str, Any]:
    session: dict[str, Any] = {}
    for path in sorted(source.glob("meta/logs/metadata_*.txt")):
        for number, line in enumerate(read_text(path, _MAX_LOG_BYTES).split("\n"), 1):
            try:
                if line.startswith("SESSION:"):
                    session = dict(ast.literal_eval(line.removeprefix("SESSION:").strip()))
            except (ValueError, SyntaxError, TypeError, RecursionError) as error:
                raise SmartEMError(
                    f"{path}, line {number}: the SESSION entry is damaged. Mend or delete it."
                ) from error
    return session


def _sections(entries: dict[Path, tuple[int, float, float]], nm_to_px: np.ndarray) -> Sections:
    sections: Sections = {}
    for path, (section, *corner_nm) in entries.items():
        match = re.search(r"[agr]\d+(_[agr]\d+)*_t\d+", path.name)
        box = Box.of(Page(path).shape(), *np.rint(nm_to_px @ corner_nm).astype(int).tolist())
        sections.setdefault(f"s{section:05d}", []).append(
            SourceTile(match[0] if match else path.stem, Page(path), box)
        )
    return sections

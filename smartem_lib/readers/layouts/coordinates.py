"""FEABAS coordinate files: one for each section."""

import re
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.text import read_text
from smartem_lib.readers.containers.stack import length_nm
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.resolutions import at_size, common_size
from smartem_lib.readers.layouts.source import Hints, Layout, SourceTile

_ORDER = "section_order.txt"
_MARKERS = ("{ROOT_DIR}", "{RESOLUTION}", "{TILE_SIZE}")


def read_feabas(source: Path, hints: Hints) -> Layout | None:
    places = ("*.txt", "stitch_coord/*.txt", "stitch/stitch_coord/*.txt")
    files = (
        [source]
        if source.suffix.lower() == ".txt"
        else [p for place in places for p in source.glob(place) if p.name != _ORDER]
    )
    texts = {path: text for path in files if _is_coordinate_file(text := read_text(path))}
    if not texts:
        return None
    hints.refuse(
        "FEABAS coordinate files", "overlap", "order", "rescan_dwell_ns", "channel", "columns"
    )
    planes = _section_order(source, {path.stem for path in texts})
    parsed = {
        p.stem: _parse(p, text) for p, text in texts.items() if p.stem in planes or not planes
    }
    sizes = [pixel_nm for _, pixel_nm in parsed.values() if pixel_nm]
    common = common_size(source, sizes) if sizes else None
    sections = {
        name: [at_size(tile, own, common) if own and common else tile for tile in tiles]
        for name, (tiles, own) in parsed.items()
    }
    return Layout({"": sections}, common, planes=planes, sizes_from="{RESOLUTION}")


def _section_order(source: Path, names: set[str]) -> dict[str, int]:
    """Each listed section's z, if FEABAS's working directory has a list."""
    folders = [source]
    while folders[-1].name in ("stitch_coord", "stitch"):
        folders.append(folders[-1].parent)
    if not (path := next((f / _ORDER for f in folders if (f / _ORDER).is_file()), None)):
        return {}
    planes: dict[str, int] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        z, _, name = (cell.strip() for cell in line.strip().rpartition("\t"))
        if not name:
            continue
        if z and not re.fullmatch(r"-?\d{1,5}", z):
            raise SmartEMError(f"{path}, line {number}: must be a name, or z, a tab and a name.")
        name = name if name in names else name.removesuffix(".txt")
        plane = int(z) if z else max(planes.values(), default=-1) + 1
        if name in planes or plane in planes.values():
            raise SmartEMError(f"{path}, line {number}: repeats a section or a z. Correct it.")
        planes[name] = plane
    if not names & planes.keys():
        raise SmartEMError(f"{path}: names no coordinate file, such as {min(names)}. Correct it.")
    for others, fate in (
        (names - planes.keys(), "are not listed, and are left out"),
        (planes.keys() - names, "have no coordinate file, and count as lost"),
    ):
        if others:
            log.warning("%s: %d section(s) %s: %s", path, len(others), fate, min(others))
    return {name: z for name, z in planes.items() if name in names}


def _is_coordinate_file(text: str) -> bool:
    first = text.lstrip().partition("\n")[0]
    return first.startswith(_MARKERS) or (first.count("\t") >= 2 and "." in first.split("\t")[0])


def _parse(path: Path, text: str) -> tuple[list[SourceTile], float | None]:
    root, pixel_nm, tiles = path.parent, None, []
    for number, line in enumerate(text.split("\n"), 1):
        key, *values = (cell.strip().replace("\\", "/") for cell in line.split("\t"))
        try:
            if key == "{ROOT_DIR}":
                root = path.parent / values[0]
            elif key == "{RESOLUTION}":
                pixel_nm = length_nm(float(values[0]), "nm")
            elif key and key != "{TILE_SIZE}":  # Sizes are read from the tiles themselves.
                top, left = round(float(values[1])), round(float(values[0]))
                if not (root / key).is_file():
                    raise SmartEMError(
                        f"{path}, line {number}: {root / key} does not exist. Correct {{ROOT_DIR}}."
                    )
                page = Page(root / key)
                tiles.append(SourceTile(page.name, page, Box.of(page.shape(), top, left)))
        except (ValueError, IndexError, OverflowError, OSError) as error:
            raise SmartEMError(
                f"{path}, line {number}: must be a path, x and y, separated by tabs."
            ) from error
    if not tiles:
        raise SmartEMError(f"{path}: lists no tiles. Move it away.")
    return tiles, pixel_nm

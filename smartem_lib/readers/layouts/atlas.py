"""Zeiss ATLAS mosaics."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import read_text
from smartem_lib.readers.containers.stack import length_nm
from smartem_lib.readers.layouts.channels import channel_in_name
from smartem_lib.readers.layouts.names import TileName, spelled_out
from smartem_lib.readers.layouts.plain import grid_layout, tile_names
from smartem_lib.readers.layouts.source import Hints, Layout

_TILE_NAME = re.compile(r"(?:.*/)?Tile_r(\d+)-c(\d+)(?:_(S_\d+))?[^/]*", re.IGNORECASE)


def read_atlas(source: Path, hints: Hints) -> Layout | None:
    found = tile_names(source, _tile_name) if source.is_dir() else {}
    if not (named := {path: name for path, name in found.items() if name}):
        return None
    hints.refuse("ATLAS tiles", "rescan_dwell_ns")
    folders = dict.fromkeys(path.parent for path in named)
    infos = {_mosaic_info(path) for folder in folders for path in folder.glob("*.ve-mif")}
    # Where the sections differ, each tile's own header and the overlaps tell.
    pixel_nm, overlaps = infos.pop() if len(infos) == 1 else (None, None)
    layout = grid_layout(source, named, hints, overlaps)
    return replace(layout, pixel_nm=pixel_nm, sizes_from="the .ve-mif files")


def _tile_name(path: str) -> TileName | None:
    if not (match := _TILE_NAME.fullmatch(path)):
        return None
    place = int(match[1]), int(match[2])
    return TileName(match[3], place, channel_in_name(path)) if match[3] else spelled_out(path)


def _mosaic_info(path: Path) -> tuple[float | None, tuple[float, float] | None]:
    """The pixel size, and the overlap along y and x."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)))
    except ElementTree.ParseError as error:
        raise SmartEMError(f"{path}: is damaged ({error}). Restore it, or move it away.") from error

    def text(name: str) -> str:
        return (root.findtext(name) or "").replace(",", ".")

    size = root.find("PixelSize")
    pixel_nm = None if size is None else length_nm(text("PixelSize"), size.get("unit", "um"))

    def overlap(axis: str, side: str) -> float | None:
        side_px = int(count) if (count := text(f"TileInfo/Tile{side}").strip()).isdecimal() else 0
        size_nm = length_nm(text(f"TileInfo/TileOverlap{axis}um"), "um")
        share = size_nm / (side_px * pixel_nm) if pixel_nm and side_px and size_nm else None
        return share if share and share <= 0.5 else None

    down, across = overlap("Y", "Height"), overlap("X", "Width")
    return pixel_nm, (down or across, across) if across else None

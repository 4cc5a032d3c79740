"""Output folders of the reference SmartEM."""

import json
import re
from dataclasses import replace
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import read_text
from smartem_lib.readers.containers.formats import is_image
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.grids import index_tiles, on_grid
from smartem_lib.readers.layouts.source import Hints, Layout, SourceTile

_TILE_NAME = re.compile(r"(location_\d+)_xi_(\d+)_yi_(\d+)")
_OVERLAP = 0.2


def read_reference(source: Path, hints: Hints) -> Layout | None:
    if (source / "fast_em.png").is_file():
        found = [("location_00000", 0, 0, Page(source / "fast_em.png"))]
    else:
        named = ((_TILE_NAME.fullmatch(p.stem), p) for p in source.glob("fast/*/*") if is_image(p))
        found = [
            (match[1], int(match[3]), int(match[2]), Page(path)) for match, path in named if match
        ]
    if not found:
        return None
    hints.refuse("the reference's output", "order", "channel", "columns")
    grid = on_grid(index_tiles(found), _OVERLAP if hints.overlap is None else hints.overlap)
    sections = {
        name: [_with_rescan(source, tile) for tile in tiles] for name, tiles in grid.items()
    }
    settings = _run_settings(source)
    dwells_ns = settings.get("fast_dwt"), settings.get("slow_dwt")
    return Layout(
        {"": sections}, settings.get("pixel_size"), dwells_ns=dwells_ns, sizes_from="the run's JSON"
    )


def _with_rescan(source: Path, tile: SourceTile) -> SourceTile:
    if tile.page.path.parent == source:
        values, mask = source / "rescan_em.png", source / "rescan_map.png"
    else:
        inside = tile.page.path.relative_to(source / "fast")
        values, mask = source / "rescan" / inside, source / "rescan_map" / inside
    if not values.exists() and not mask.exists():
        return tile
    for path in (values, mask):
        if Page(path).shape() != tile.box.shape:
            raise SmartEMError(
                f"{path}: differs in size from {tile.page.path}. Restore it from a copy."
            )
    return replace(tile, rescan=(Page(values), Page(mask)))


def _run_settings(source: Path) -> dict[str, float]:
    """From the run's JSON, if it was put beside the tiles. Seconds and metres become ns and nm."""
    for path in sorted(source.glob("*smartem_params*.json")):
        try:
            values = json.loads(read_text(path))
            return {
                key: round(values[key] * 1e9, 6) for key in ("fast_dwt", "slow_dwt", "pixel_size")
            }
        except (ValueError, KeyError, TypeError) as error:
            raise SmartEMError(
                f"{path}: needs numbers for fast_dwt, slow_dwt and pixel_size."
            ) from error
    return {}

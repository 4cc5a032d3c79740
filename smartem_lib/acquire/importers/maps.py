"""Thermo Fisher MAPS tile sets."""

import math
import re
from pathlib import Path

from smartem_lib.acquire.importers.source import Hints, Indexed, Source, index_tiles, on_grid
from smartem_lib.errors import SmartEMError
from smartem_lib.images import is_image
from smartem_lib.text import read_text

_TILE_NAME = re.compile(r"Tile_(\d+)-(\d+)(?:.*?[._]s(\d+))?.*", re.IGNORECASE)
_INFO_PIXEL_SIZE = re.compile(r"(?:resolution|pixel size)\D*(\d+(?:[.,]\d+)?)", re.IGNORECASE)


def read_maps(source: Path, hints: Hints) -> Source | None:
    named = [
        (match, path)
        for path in sorted(source.rglob("[Tt]ile_*"))
        if is_image(path) and (match := _TILE_NAME.fullmatch(path.stem))
    ]
    if not named:
        return None
    hints.refuse("MAPS tiles", "rescan_dwell_ns")
    # A block-face run numbers its slices. On a wafer, each tile set is a section.
    indexed = index_tiles(
        (
            f"s{int(m[3]):04d}"
            if m[3]
            else " ".join(path.parent.relative_to(source).parts) or "s0000",
            int(m[1]),
            int(m[2]),
            path,
        )
        for m, path in named
    )
    overlap = _overlap_from_headers(indexed) if hints.overlap is None else hints.overlap
    # Published readers disagree on whether the row or the column comes first.
    orders = [hints.order] if hints.order else ["row-column", "column-row"]
    readings = {
        f"--order {order}": on_grid(indexed, overlap, order == "column-row") for order in orders
    }
    return Source(readings, _pixel_nm_from_info({path.parent for _, path in named}))


def _overlap_from_headers(indexed: Indexed) -> float | None:
    """One step of an index crosses the frame's width and one of the other its height."""
    tiles = next(iter(indexed.values()))
    steps_m = []
    for down, right in ((1, 0), (0, 1)):
        pair = next(
            (
                (page, tiles[i + down, j + right])
                for (i, j), page in tiles.items()
                if (i + down, j + right) in tiles
            ),
            None,
        )
        try:
            stages = [page.fei_header()["Stage"] for page in pair or ()]
            steps_m.append(math.dist(*([stage["StageX"], stage["StageY"]] for stage in stages)))
        except (KeyError, TypeError):
            return None
    page = next(iter(tiles.values()))
    pixel_m = page.fei_header().get("Scan", {}).get("PixelWidth")
    overlap = 1 - sum(steps_m) / (sum(page.shape()) * pixel_m) if pixel_m else 1
    return overlap if 0 <= overlap <= 0.5 else None


def _pixel_nm_from_info(tile_sets: set[Path]) -> float | None:
    sizes = {
        float(match[1].replace(",", ".")): path
        for folder in tile_sets
        for path in folder.glob("*.info")
        if (match := _INFO_PIXEL_SIZE.search(read_text(path)))
    }
    if len(sizes) > 1:
        listed = ", ".join(f"{path.parent} ({size:g} nm)" for size, path in sizes.items())
        raise SmartEMError(
            f"The tile sets differ in pixel size: {listed}. Import each into its own project."
        )
    return next(iter(sizes), None)

"""Thermo Fisher MAPS tile sets."""

import math
import re
from pathlib import Path

from smartem_lib.config.regions import OVERVIEW, mosaic_name
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import natural_key, read_text
from smartem_lib.readers.images import Page, is_image
from smartem_lib.readers.layouts.source import Hints, Indexed, Layout, Part, index_tiles, on_grid

_SAME_SIZE = 1.01
_TILE_NAME = re.compile(r"Tile_(\d+)-(\d+)(?:.*?[._]s(\d+))?.*", re.IGNORECASE)
_INFO_PIXEL_SIZE = re.compile(r"(?:resolution|pixel size)\D*(\d+(?:[.,]\d+)?)", re.IGNORECASE)


def read_maps(source: Path, hints: Hints) -> Layout | None:
    named = [
        (match, path)
        for path in sorted(source.rglob("[Tt]ile_*"))
        if is_image(path) and (match := _TILE_NAME.fullmatch(path.stem))
    ]
    if not named:
        return None
    hints.refuse("MAPS tiles", "rescan_dwell_ns")
    sizes = {folder: _pixel_nm(path) for folder, path in {p.parent: p for _, p in named}.items()}
    known = {folder: size for folder, size in sizes.items() if size}
    parts: dict[str, Part] = {}
    # A block-face run numbers its slices. On a wafer, each tile set is a section.
    names = [
        f"s{int(m[3]):04d}" if m[3] else " ".join(path.parent.relative_to(source).parts) or "s0000"
        for m, path in named
    ]
    if known and max(known.values()) > _SAME_SIZE * min(known.values()):
        hints.refuse("tile sets of several pixel sizes", "pixel_nm")
        if len(known) < len(sizes) or not all(match[3] for match, _ in named):
            listed = ", ".join(f"{folder} ({size or '?'} nm)" for folder, size in sizes.items())
            raise SmartEMError(
                f"The tile sets differ in pixel size: {listed}. To go in one project, each needs "
                "a pixel size, and slice numbers in its file names. Or import each on its own."
            )
        regions, z_of = (
            _region_names(known),
            {n: z for z, n in enumerate(sorted(set(names), key=natural_key))},
        )
        for number, (name, (_, path)) in enumerate(zip(names, named, strict=True)):
            names[number] = mosaic_name(name, regions[path.parent])
            parts[names[number]] = Part(z_of[name], regions[path.parent], known[path.parent])
    indexed = index_tiles(
        (name, int(m[1]), int(m[2]), path) for name, (m, path) in zip(names, named, strict=True)
    )
    overlap = _overlap_from_headers(indexed) if hints.overlap is None else hints.overlap
    # Published readers disagree on whether the row or the column comes first.
    orders = [hints.order] if hints.order else ["row-column", "column-row"]
    readings = {
        f"--order {order}": on_grid(indexed, overlap, order == "column-row") for order in orders
    }
    return Layout(readings, min(known.values(), default=None), parts=parts)


def _overlap_from_headers(indexed: Indexed) -> float | None:
    """One step of an index crosses the frame's width and one of the other its height."""
    tiles = max(indexed.values(), key=len)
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


def _pixel_nm(tile: Path) -> float | None:
    """From its set's .info file, or else from its own header."""
    for path in sorted(tile.parent.glob("*.info")):
        if match := _INFO_PIXEL_SIZE.search(read_text(path)):
            return float(match[1].replace(",", "."))
    width_m = Page(tile).fei_header().get("Scan", {}).get("PixelWidth")
    return round(width_m * 1e9, 4) if isinstance(width_m, float) else None


def _region_names(sizes: dict[Path, float]) -> dict[Path, str]:
    """The coarsest sets are the overview. The others are named after their folders."""
    fine = [folder for folder, size in sizes.items() if size * _SAME_SIZE < max(sizes.values())]
    names = [re.sub(r"[^\w-]+", "_", folder.name)[:24] for folder in fine]
    if len({name.casefold() for name in names} - {OVERVIEW}) < len(names):
        names = [f"{name[:20]}_{number}" for number, name in enumerate(names, 1)]
    return dict.fromkeys(sizes, OVERVIEW) | dict(zip(fine, names, strict=True))

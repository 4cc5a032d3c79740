"""Thermo Fisher MAPS tile sets."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from smartem_lib.config.regions import OVERVIEW, mosaic_name
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import read_text
from smartem_lib.readers.containers.formats import is_image
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.channels import detector_of, one_channel
from smartem_lib.readers.layouts.grids import Indexed, index_tiles, on_grid
from smartem_lib.readers.layouts.resolutions import SAME_SIZE
from smartem_lib.readers.layouts.source import Hints, Layout, Part

_TILE_NAME = re.compile(
    r"Tile_(\d+)-(\d+)(?:-(\d+))?(?:_(\d+)-\d+)?(?:.*?[._]s(\d+))?(?:_(e\d+))?.*", re.IGNORECASE
)
_INFO_PIXEL_SIZE = re.compile(r"(?:resolution|pixel size)\D*(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_LEAST_OVERVIEW_RATIO = 2


class _Name(NamedTuple):
    first: int
    second: int
    series: int
    detector: str
    slice: int | None
    energy: str


def _parse(path: Path) -> _Name | None:
    if not is_image(path) or not (m := _TILE_NAME.fullmatch(path.stem)):
        return None
    number = int(m[5]) if m[5] else None
    return _Name(int(m[1]), int(m[2]), int(m[3] or 0), m[4] or "", number, m[6] or "")


def read_maps(source: Path, hints: Hints) -> Layout | None:
    found = {path: name for path in sorted(source.rglob("[Tt]ile_*")) if (name := _parse(path))}
    if not found:
        return None
    hints.refuse("MAPS tiles", "rescan_dwell_ns", "columns")
    pages = one_channel(source, _channels(found), hints.channel)
    named = {page.path: found[page.path] for page in pages}
    sizes = {folder: _pixel_nm(page) for folder, page in {p.path.parent: p for p in pages}.items()}
    known = {folder: size for folder, (size, _) in sizes.items() if size}
    parts: dict[str, Part] = {}
    is_mixed = bool(known) and max(known.values()) > SAME_SIZE * min(known.values())
    if is_mixed and _is_multiresolution(named, known):
        hints.refuse("tile sets of several pixel sizes", "pixel_nm")
        names, parts = _regions(named, {folder: size for folder, (size, _) in sizes.items()})
    else:
        names = _section_names(source, named)
    indexed = index_tiles((names[p.path], *named[p.path][:2], p) for p in pages)
    overlap = _overlap_from_headers(indexed) if hints.overlap is None else hints.overlap
    # Published readers disagree on whether the row or the column comes first.
    orders = [hints.order] if hints.order else ["row-column", "column-row"]
    return Layout(
        {f"--order {order}": on_grid(indexed, overlap, order == "column-row") for order in orders},
        min(known.values(), default=None) if parts or not is_mixed else None,
        parts=parts,
        sizes_from=next((place for size, place in sizes.values() if size), ""),
        is_overlap_guessed=overlap is None,
    )


def _channels(named: Mapping[Path, _Name]) -> dict[Path, str]:
    """By the detectors' names, where the headers tell them apart."""
    has_energies = len({name.energy for name in named.values()}) > 1
    examples = {name.detector: path for path, name in named.items()}
    detectors = {number: detector_of(path) for number, path in examples.items()}
    if len(set(detectors.values())) < len(detectors):
        detectors = {number: number for number in detectors}
    return {
        path: f"{detectors[name.detector]} {name.energy * has_energies}".strip()
        for path, name in named.items()
    }


def _section_names(source: Path, named: Mapping[Path, _Name]) -> dict[Path, str]:
    """A block-face run numbers its slices. On a wafer each set is a section, all slice 1."""
    numbers = {p: name.series if name.slice is None else name.slice for p, name in named.items()}
    folders_of: dict[int, set[Path]] = {}
    for path, number in numbers.items():
        folders_of.setdefault(number, set()).add(path.parent)
    has_slices = len(folders_of) > 1 or any(name.slice is not None for name in named.values())
    if has_slices and all(len(folders) == 1 for folders in folders_of.values()):
        return {path: f"s{number:04d}" for path, number in numbers.items()}
    if len(folders_of) > 1:
        sets = ", ".join(map(str, sorted(next(f for f in folders_of.values() if len(f) > 1))[:4]))
        raise SmartEMError(
            f"Several tile sets hold the same slices: {sets}. Import each on its own."
        )
    folders = {path.parent for path in named}
    # MAPS calls the second set `Tile Set (2)`, and gives the first no number.
    repeated = {
        folder.with_name(re.sub(r" \(\d+\)$", "", folder.name))
        for folder in folders
        if folder.name.endswith(")")
    }
    names = {
        folder: (" ".join(folder.relative_to(source).parts) or "s0000")
        + " (1)" * (folder in repeated)
        for folder in folders
    }
    return {path: names[path.parent] for path in named}


def _is_multiresolution(named: Mapping[Path, _Name], sizes: Mapping[Path, float]) -> bool:
    """Otherwise the magnification was changed from one section to another."""
    is_series = len({name.slice for name in named.values()}) > 1
    return is_series or max(sizes.values()) >= _LEAST_OVERVIEW_RATIO * min(sizes.values())


def _regions(
    named: Mapping[Path, _Name], sizes: Mapping[Path, float | None]
) -> tuple[dict[Path, str], dict[str, Part]]:
    known = {folder: size for folder, size in sizes.items() if size}
    slices = {path: name.slice for path, name in named.items() if name.slice is not None}
    if len(known) < len(sizes) or len(slices) < len(named):
        listed = ", ".join(f"{folder} ({size or '?'} nm)" for folder, size in sizes.items())
        raise SmartEMError(
            f"The tile sets differ in pixel size: {listed}. To go in one project, each needs "
            "a pixel size, and slice numbers in its file names. Or import each on its own."
        )
    regions, names, parts, first = _region_names(known), {}, {}, min(slices.values())
    for path, number in slices.items():
        names[path] = mosaic_name(f"s{number:04d}", regions[path.parent])
        parts[names[path]] = Part(number - first, regions[path.parent], known[path.parent])
    return names, parts


def _overlap_from_headers(indexed: Indexed) -> float | None:
    """One step of an index crosses the frame's width, and one of the other its height."""
    tiles, steps_nm = max(indexed.values(), key=len), []
    for down, right in ((1, 0), (0, 1)):
        starts = [(i, j) for i, j in tiles if (i + down, j + right) in tiles]
        for i, j in starts[:1]:
            here, there = (tiles[at].header().stage_nm for at in ((i, j), (i + down, j + right)))
            steps_nm += [math.dist(here, there)] if here and there else []
    page = next(iter(tiles.values()))
    # A single row or column does not tell which side it crosses, so the pixels have to.
    if len(steps_nm) < 2 or not (pixel_nm := page.header().pixel_nm):
        return None
    overlap = 1 - sum(steps_nm) / (sum(page.shape()) * pixel_nm)
    return overlap if 0 <= overlap <= 0.5 else None


def _pixel_nm(tile: Page) -> tuple[float | None, str]:
    """From its set's .info file, or else from its own header, and which of them it was."""
    for path in sorted(tile.path.parent.glob("*.info")):
        if match := _INFO_PIXEL_SIZE.search(read_text(path)):
            return float(match[1].replace(",", ".")), path.name
    return tile.header().pixel_nm, tile.header().source


def _region_names(sizes: dict[Path, float]) -> dict[Path, str]:
    """The coarsest sets are the overview. The others are named after their folders."""
    fine = [folder for folder, size in sizes.items() if size * SAME_SIZE < max(sizes.values())]
    names = [re.sub(r"[^\w-]+", "_", folder.name)[:24] for folder in fine]
    if len({name.casefold() for name in names} - {OVERVIEW}) < len(names):
        names = [f"{name[:20]}_{number}" for number, name in enumerate(names, 1)]
    return dict.fromkeys(sizes, OVERVIEW) | dict(zip(fine, names, strict=True))

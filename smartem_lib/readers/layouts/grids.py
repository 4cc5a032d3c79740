"""Placing tiles that have only a row and a column."""

from collections.abc import Iterable, Mapping

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.source import Sections, SourceTile

USUAL_OVERLAP = 0.1

Overlap = float | tuple[float, float] | None
"""A share of a tile, or one along y and one along x."""
Indexed = Mapping[str, Mapping[tuple[int, int], Page]]


def index_tiles(found: Iterable[tuple[str, int, int, Page]]) -> Indexed:
    """Group (section, first index, second index, page). A tile's file may hold many sections."""
    sections: dict[str, dict[tuple[int, int], Page]] = {}
    for section, first, second, page in found:
        name = section if page.index is None else f"{section}_{page.index:04d}"
        if twin := sections.setdefault(name, {}).get((first, second)):
            raise SmartEMError(
                f"{page.path} and {twin.path} are the same tile of the same section. Import a "
                "folder with one tile set and format, or tell them apart with --pattern."
            )
        sections[name][first, second] = page
    return sections


def on_grid(indexed: Indexed, overlap: Overlap, transposed: bool = False) -> Sections:
    down, across = 1 - np.broadcast_to(USUAL_OVERLAP if overlap is None else overlap, 2)
    lowest = [min(at[axis] for tiles in indexed.values() for at in tiles) for axis in (0, 1)]
    sections: Sections = {}
    for section, tiles in indexed.items():
        shape = next(iter(tiles.values())).shape()
        for index, page in sorted(tiles.items()):
            if page.shape() != shape:
                raise SmartEMError(
                    f"{page.path}: has shape {page.shape()}, but its section's first tile has "
                    f"{shape}. Tiles of mixed sizes need a FEABAS coordinate file."
                )
            row, column = [index[0] - lowest[0], index[1] - lowest[1]][:: -1 if transposed else 1]
            box = Box.of(shape, round(row * shape[0] * down), round(column * shape[1] * across))
            sections.setdefault(section, []).append(
                SourceTile(f"r{row:03d}_c{column:03d}", page, box)
            )
    return sections

"""What every importer returns, and helpers for layouts that give only rows and columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.readers.images import Page

_USUAL_OVERLAP = 0.1


@dataclass(frozen=True)
class Hints:
    """What the user said about the source."""

    pixel_nm: float | None = None
    section_nm: float | None = None
    overlap: float | None = None
    order: Literal["row-column", "column-row"] | None = None
    scan_dwell_ns: float | None = None
    rescan_dwell_ns: float | None = None
    options: Any = None
    """The layout's own, as an instance of its model."""

    def refuse(self, layout: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise SmartEMError(
                    f"--{name.replace('_', '-')} does not apply to {layout}. Leave it out."
                )


@dataclass(frozen=True)
class SourceTile:
    """One tile's file, and its box in the section, in pixels.

    >>> SourceTile.at(folder / "tiles" / "0_0_0.png", top=0, left=200).box
    Box(top=0, left=200, bottom=256, right=456)
    """

    name: str
    page: Page
    box: Box
    rescan: tuple[Page, Page] | None = None
    """Its values and its mask."""

    @classmethod
    def at(cls, path: Path, top: int, left: int) -> Self:
        page = Page(path)
        return cls(path.stem, page, Box.of(page.shape(), top, left))


Sections = dict[str, list[SourceTile]]


@dataclass(frozen=True)
class Part:
    """Which part of a multi-resolution section a set of tiles is."""

    z: int
    region: str
    pixel_nm: float


@dataclass(frozen=True)
class Layout:
    """What a reader found: for each section's name its tiles, and sizes in nm where known.

    >>> tile = SourceTile.at(folder / "tiles" / "0_0_0.png", top=0, left=0)
    >>> Layout({"": {"first section": [tile]}}, pixel_nm=6).section_nm is None
    True
    """

    readings: dict[str, Sections]
    """The ways in which the files can be understood, by name. The overlaps decide between them."""
    pixel_nm: float | None = None
    section_nm: float | None = None
    dwells_ns: tuple[float | None, float | None] = field(default=(None, None))
    parts: dict[str, Part] = field(default_factory=dict)
    """By name, if the source mixes resolutions."""


Indexed = Mapping[str, Mapping[tuple[int, int], Page]]


def index_tiles(found: Iterable[tuple[str, int, int, Path]]) -> Indexed:
    """Group (section, first index, second index, file)."""
    sections: dict[str, dict[tuple[int, int], Page]] = {}
    for section, first, second, path in found:
        if twin := sections.setdefault(section, {}).get((first, second)):
            raise SmartEMError(
                f"{path} and {twin.path} are the same tile of the same section. "
                "Import a folder with one tile set, detector and format."
            )
        sections[section][first, second] = Page(path)
    return sections


def on_grid(indexed: Indexed, overlap: float | None, transposed: bool = False) -> Sections:
    pages = [(index, page) for tiles in indexed.values() for index, page in tiles.items()]
    if overlap is None:
        overlap = _USUAL_OVERLAP
        if len(pages) > len(indexed) and not transposed:
            log.warning(
                "The files do not give the overlap. Assuming %g; --overlap sets it.", overlap
            )
    lowest = [min(index[axis] for index, _ in pages) for axis in (0, 1)]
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
            top, left = (
                round(i * side * (1 - overlap))
                for i, side in zip((row, column), shape, strict=True)
            )
            sections.setdefault(section, []).append(
                SourceTile(f"r{row:03d}_c{column:03d}", page, Box.of(shape, top, left))
            )
    return sections

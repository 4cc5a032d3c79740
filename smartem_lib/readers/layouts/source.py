"""What every importer is given, and what it returns."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.images import Page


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
    channel: str | None = None
    pattern: str | None = None
    columns: int | None = None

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

    def moved_to(self, top: float, left: float) -> Self:
        return replace(self, box=Box.of(self.box.shape, round(top), round(left)))

    def cut_to(self, rows: int) -> Self:
        page = replace(self.page, rows=rows)
        rescan = self.rescan and (
            replace(self.rescan[0], rows=rows),
            replace(self.rescan[1], rows=rows),
        )
        return replace(self, page=page, rescan=rescan, box=Box.of(page.shape(), *self.box[:2]))

    def scaled(self, factor: float) -> Self:
        """As if its section had been imaged with pixels that many times as fine."""
        page = replace(self.page, scale=self.page.scale * factor)
        top, left = (round(edge * factor) for edge in self.box[:2])
        return replace(self, page=page, box=Box.of(page.shape(), top, left))

    def stretched(self, factor: float) -> Self:
        """The same along y alone."""
        page = replace(self.page, stretch=factor)
        return replace(
            self, page=page, box=Box.of(page.shape(), round(self.box.top * factor), self.box.left)
        )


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
    planes: dict[str, int] = field(default_factory=dict)
    """Each section's z, if the numbers in the names do not give it."""
    sizes_from: str = "the layout's files"
    """Where `pixel_nm` and `section_nm` were found, as the user is told."""
    is_overlap_guessed: bool = False

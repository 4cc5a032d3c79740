"""SBEMimage stacks, of a block face or of an array of sections."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from smartem_lib.config.group import Group
from smartem_lib.config.regions import OVERVIEW, mosaic_name
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, rotation
from smartem_lib.core.progress import log
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.resolutions import at_size, common_size
from smartem_lib.readers.layouts.sbemimage_logs import Entry, image_lists, read_entries
from smartem_lib.readers.layouts.source import Hints, Layout, Part, Sections, SourceTile

_LEAST_OVERVIEW_RATIO = 2

Grids = dict[tuple[str, str], list[Entry]]
"""By section and grid."""


class Options(Group):
    grid: str | None = None
    """Import only this one, such as g0001, or r0001 of an array."""
    grids_are_sections: bool = False


def read_sbemimage(source: Path, hints: Hints) -> Layout | None:
    if not image_lists(source):
        return None
    hints.refuse("an SBEMimage stack", "overlap", "order", "rescan_dwell_ns", "channel", "columns")
    entries = _sized(source, _chosen(source, read_entries(source), hints.options), hints.pixel_nm)
    grids: Grids = {}
    for entry in entries:
        grids.setdefault((_section_of(entry, hints.options), entry.grid), []).append(entry)
    overview = _overview_grid(grids)
    fine = [size for entry in entries if _kind(entry.grid) != overview and (size := entry.pixel_nm)]
    pixel_nm = common_size(source, fine)
    overview_nm = max(entry.pixel_nm or 0 for entry in entries)
    sections_of = {section for section, _ in grids}
    _warn_of_doubts(grids, entries)
    readings = {
        f"grids turned {way}": _sections(grids, sign, pixel_nm, overview, overview_nm)
        for way, sign in (("one way", 1), ("the other way", -1))[
            : 1 + any(e.angle_deg for e in entries)
        ]
    }
    first, parts = min(int(name[1:]) for name in sections_of), {}
    for section, grid in grids if overview else ():
        region = OVERVIEW if _kind(grid) == overview else _kind(grid)
        size = overview_nm if region == OVERVIEW else pixel_nm
        parts[mosaic_name(section, region)] = Part(int(section[1:]) - first, region, size)
    return Layout(
        readings,
        pixel_nm,
        Counter(entry.section_nm for entry in entries).most_common(1)[0][0],
        parts=parts,
        planes={} if parts else {name: int(name[1:]) - first for name in sections_of},
        sizes_from="SBEMimage's metadata",
    )


def _kind(grid: str) -> str:
    """The same for a grid on every section of an array."""
    return grid.rpartition("_")[2] if not re.fullmatch(r"a\d+", grid) else "r0000"


def _section_of(entry: Entry, options: Options) -> str:
    if array := re.match(r"a(\d+)", entry.grid):
        return f"a{int(array[1]):04d}"
    return _kind(entry.grid) if options.grids_are_sections else f"s{entry.slice:05d}"


def _chosen(source: Path, entries: list[Entry], options: Options) -> list[Entry]:
    kinds = sorted({_kind(entry.grid) for entry in entries})
    if not entries:
        raise SmartEMError(f"{source}: lists no tiles. Check that the acquisition got under way.")
    if options.grid and options.grid not in kinds:
        raise SmartEMError(f"--option grid={options.grid}: {source} has only {', '.join(kinds)}.")
    if options.grids_are_sections and len({entry.slice for entry in entries}) > 1:
        raise SmartEMError(f"{source}: has several slices, so leave out grids_are_sections.")
    return [entry for entry in entries if options.grid in (None, _kind(entry.grid))]


def _sized(source: Path, entries: list[Entry], given_nm: float | None) -> list[Entry]:
    logged = {entry.pixel_nm for entry in entries} - {None}
    if given_nm and len(logged) > 1:
        raise SmartEMError(f"{source}: has several pixel sizes, so leave out --pixel-nm.")
    sized = [
        entry._replace(pixel_nm=entry.pixel_nm or given_nm or Page(entry.path).header().pixel_nm)
        for entry in entries
    ]
    if not all(entry.pixel_nm for entry in sized):
        raise SmartEMError(
            f"{source}: meta/logs has no metadata with a pixel size. Pass --pixel-nm."
        )
    return sized


def _warn_of_doubts(grids: Grids, entries: Sequence[Entry]) -> None:
    if len(thicknesses := {entry.section_nm for entry in entries} - {None}) > 1:
        listed = ", ".join(sorted(f"{nm:g}" for nm in thicknesses))
        log.warning("The runs differ in slice thickness (%s nm). The commonest is taken.", listed)
    if len(grids) > len({section for section, _ in grids}):
        log.warning(
            "A section has several grids, and the logs place them only roughly against each other. "
            "With --layout sbemimage, `--option grid=NAME` takes one of them, and "
            "`--option grids_are_sections=true` makes each a section."
        )


def _tiles(entries: Sequence[Entry], sign: int, is_alone: bool) -> list[tuple[SourceTile, float]]:
    """One grid's tiles on one section, each in pixels of its own size, and that size."""
    sizes_nm = np.array([entry.pixel_nm for entry in entries], float)
    shapes = [Page(entry.path).shape() for entry in entries]
    turn = rotation(math.radians(sign * entries[0].angle_deg))
    corners_nm = np.array([entry.corner_nm for entry in entries]) @ turn.T
    if not is_alone:
        # The lists give each centre less half the grid, so the grid's steps add that half back.
        corners_nm += np.ptp(corners_nm, axis=0) / 2
    return [
        (
            SourceTile(f"{entry.grid}_t{entry.tile:04d}", Page(entry.path), Box.of(shape)).moved_to(
                *corner_nm / size_nm
            ),
            float(size_nm),
        )
        for entry, shape, corner_nm, size_nm in zip(
            entries, shapes, corners_nm, sizes_nm, strict=True
        )
    ]


def _sections(
    grids: Grids, sign: int, pixel_nm: float, overview: str | None, overview_nm: float
) -> Sections:
    sections: Sections = {}
    angles: dict[str, list[float]] = {}
    for (section, _), entries in grids.items():
        angles.setdefault(section, []).append(entries[0].angle_deg)
    for (section, grid), entries in grids.items():
        is_overview = _kind(grid) == overview
        name = (
            mosaic_name(section, OVERVIEW if is_overview else _kind(grid)) if overview else section
        )
        if len(set(angles[section])) > 1 and not overview:
            raise SmartEMError(
                f"{entries[0].path}: the grids of its section are turned differently. Import one "
                f"at a time, with --layout sbemimage --option grid={_kind(grid)}."
            )
        sections.setdefault(name, []).extend(
            at_size(tile, size_nm, overview_nm if is_overview else pixel_nm)
            for tile, size_nm in _tiles(entries, sign, len(angles[section]) == 1)
        )
    return sections


def _overview_grid(grids: Grids) -> str | None:
    """A coarse grid counts as the overview if it holds the finer ones of its section."""
    coarsest = max(grids, key=lambda key: grids[key][0].pixel_nm or 0)
    spans = {}
    for key in (key for key in grids if key[0] == coarsest[0]):
        tiles = _tiles(grids[key], 1, is_alone=False)
        spans[key] = Box.around(np.array([tile.box.lattice(2, 2) * nm for tile, nm in tiles]))
    whole, coarse_nm = spans.pop(coarsest), grids[coarsest][0].pixel_nm or 0
    holds = [
        coarse_nm >= _LEAST_OVERVIEW_RATIO * (grids[key][0].pixel_nm or 0)
        and span.intersect(whole).area > span.area / 2
        for key, span in spans.items()
    ]
    return _kind(coarsest[1]) if holds and all(holds) else None

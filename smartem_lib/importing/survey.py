"""Working out what a source holds, before anything is copied."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.text import natural_key
from smartem_lib.readers.captions import rows_above_caption
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.detect import detect
from smartem_lib.readers.layouts.grids import USUAL_OVERLAP
from smartem_lib.readers.layouts.numbering import planes_from_names
from smartem_lib.readers.layouts.resolutions import SAME_SIZE, at_size, common_size, oblong_pixels
from smartem_lib.readers.layouts.source import Hints, Layout, Part, Sections
from smartem_lib.readers.srois.sroi import default_name, is_valid_name
from smartem_lib.register.readings import checked_sections

_MIN_SIDE_PX = 64
_MAX_SECTION_PX = 2_000_000
_PIXEL_NM_RANGE = (1, 100)
_SECTION_NM_RANGE = (1, 10_000)
_CAPTION_SAMPLES = 6
_CAPTION_AREA_PX = (2048, 8192)
_LISTED_GAPS = 8


@dataclass(frozen=True)
class ImportOptions:
    """What the user asks of an import."""

    source: Path
    hints: Hints
    layout: str | None
    options: Mapping[str, Any]
    trust_layout: bool = False
    consecutive: bool = False
    aligned: bool = False
    given: Mapping[str, Path] = field(default_factory=dict)
    """With `aligned`: the segmentation, borders and mask, by those names."""


@dataclass(frozen=True)
class Survey:
    layout: str
    sections: Sections
    """In the order of z."""
    parts: dict[str, Part]
    pixel_nm: float
    section_nm: float | None
    dwells_ns: tuple[float | None, float | None]
    doubt: SmartEMError | None
    """Why the layout cannot be right. The tiles are then as stated, for a picture of them."""

    def describe(self) -> str:
        tiles = [tile for own in self.sections.values() for tile in own]
        height, width = Counter(tile.box.shape for tile in tiles).most_common(1)[0][0]
        count, names = len({part.z for part in self.parts.values()}), list(self.sections)
        ends = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        return (
            f"{len(tiles):,} tile(s) of {width} x {height} px in {count:,} section(s), {ends} "
            f"({self.layout} layout, {self.pixel_nm:g} nm)"
        )


def survey(request: ImportOptions) -> Survey:
    source, hints = request.source, request.hints
    name, layout = detect(
        source, hints, "stack" if request.aligned else request.layout, request.options
    )
    if not (sections := next(iter(layout.readings.values()), None)) or not any(sections.values()):
        raise SmartEMError(f"{source}: lists no tiles. Check that the acquisition got under way.")
    _check_tiles(sections)
    section_nm = _section_nm(layout, hints, sections)
    if request.aligned:
        _check_one_shape(sections)
        pixel_nm = _at_one_pixel_size(source, layout, hints.pixel_nm)[1]
    else:
        layout, pixel_nm = _at_one_pixel_size(source, _without_captions(layout), hints.pixel_nm)
    layout = _with_square_pixels(layout, request.aligned)
    parts = _parts(layout, pixel_nm, request.consecutive or request.aligned)
    sections, doubt = {}, None
    for region, size_nm in {part.region: part.pixel_nm for part in parts.values()}.items():
        names = [name for name, part in parts.items() if part.region == region]
        sections |= {name: next(iter(layout.readings.values()))[name] for name in names}
        try:
            if request.trust_layout:
                _check_trusted(layout, sections)
            else:
                sections |= checked_sections(source, layout, names, size_nm)
        except SmartEMError as error:
            doubt = error
    usable = all(map(is_valid_name, parts)) and len(set(map(str.casefold, parts))) == len(parts)
    folders = {name: name if usable else default_name(number) for number, name in enumerate(parts)}
    return Survey(
        name,
        {folder: sections[name] for name, folder in folders.items()},
        {folder: parts[name] for name, folder in folders.items()},
        pixel_nm,
        section_nm,
        (hints.scan_dwell_ns or layout.dwells_ns[0], hints.rescan_dwell_ns or layout.dwells_ns[1]),
        doubt,
    )


def _check_one_shape(sections: Sections) -> None:
    first, *others = (tiles[0] for tiles in sections.values())
    if odd := next((tile for tile in others if tile.box != first.box), None):
        raise SmartEMError(
            f"{odd.page.path}: has the shape {odd.box.shape}, but {first.page.path.name} has "
            f"{first.box.shape}. An aligned stack has one shape. Leave out --aligned to align it."
        )


def _check_trusted(layout: Layout, sections: Sections) -> None:
    if all(len(tiles) == 1 for tiles in sections.values()):
        return
    if len(layout.readings) > 1:
        raise SmartEMError(
            f"With --trust-layout, say which is right: {' or '.join(layout.readings)}."
        )
    if layout.is_overlap_guessed:
        log.warning(
            "The files do not give the overlap. Assuming %g; --overlap sets it.", USUAL_OVERLAP
        )


def _check_tiles(sections: Sections) -> None:
    for name, tiles in sections.items():
        for tile in tiles:
            if min(tile.box.shape) < _MIN_SIDE_PX:
                raise SmartEMError(
                    f"{tile.page.path}: is under {_MIN_SIDE_PX} px a side. Move it away."
                )
        if len({tile.name.casefold() for tile in tiles}) < len(tiles):
            raise SmartEMError(f"Section {name}: two tiles have the same file name. Rename one.")
        if np.ptp([tile.box.origin for tile in tiles], axis=0).max() > _MAX_SECTION_PX:
            raise SmartEMError(
                f"Section {name}: spans over {_MAX_SECTION_PX:,} px. Check its positions' unit."
            )


def _section_nm(layout: Layout, hints: Hints, sections: Sections) -> float | None:
    header = next(iter(sections.values()))[0].page.header()
    for size_nm, origin in (
        (hints.section_nm, "--section-nm"),
        (layout.section_nm, layout.sizes_from),
        (header.section_nm, header.source),
    ):
        if size_nm and _SECTION_NM_RANGE[0] <= size_nm <= _SECTION_NM_RANGE[1]:
            log.info("Section thickness: %g nm, from %s.", size_nm, origin)
            return size_nm
    return None


def _at_one_pixel_size(
    source: Path, layout: Layout, given_nm: float | None
) -> tuple[Layout, float]:
    sections = next(iter(layout.readings.values()))
    headers = {} if layout.pixel_nm else {n: own[0].page.header() for n, own in sections.items()}
    sizes = {name: header.pixel_nm for name, header in headers.items() if header.pixel_nm}
    origin = headers[next(iter(sizes))].source if sizes else layout.sizes_from
    found = [layout.pixel_nm] if layout.pixel_nm else list(sizes.values())
    if given_nm:
        log.info("Pixel size: %g nm, from --pixel-nm.", given_nm)
        if others := [nm for nm in found if max(nm / given_nm, given_nm / nm) > SAME_SIZE]:
            log.warning("--pixel-nm overrules the %g nm of %s.", others[0], origin)
        return layout, given_nm
    if not found or len(sizes) < len(headers):
        lacking = next(
            (sections[n][0].page.path for n in headers if n not in sizes and sizes), source
        )
        raise SmartEMError(f"{lacking}: the files do not give the pixel size. Pass --pixel-nm.")
    pixel_nm = common_size(source, found)
    if not _PIXEL_NM_RANGE[0] <= pixel_nm <= _PIXEL_NM_RANGE[1]:
        raise SmartEMError(
            f"{source}: the pixel size in {origin} is {pixel_nm:g} nm, and only 1 to 100 nm can be "
            "analysed. If that is a placeholder, pass --pixel-nm."
        )
    log.info("Pixel size: %g nm, from %s.", pixel_nm, origin)
    readings = {
        key: {n: [at_size(t, sizes.get(n, pixel_nm), pixel_nm) for t in own[n]] for n in own}
        for key, own in layout.readings.items()
    }
    return replace(layout, readings=readings), pixel_nm


def _with_square_pixels(layout: Layout, is_kept: bool) -> Layout:
    sections = next(iter(layout.readings.values()))
    if not (ratios := oblong_pixels(sections)):
        return layout
    header = sections[next(iter(ratios))][0].page.header()
    log.warning(
        "The pixels are not square, but %g x %g nm by %s. %s",
        header.pixel_nm,
        header.row_nm,
        header.source,
        "--aligned keeps them, so lengths along y will be wrong. Resample the stack first."
        if is_kept
        else "They are resampled along y, so that the volume is true to scale.",
    )
    readings = {
        key: {n: [t.stretched(ratios[n]) for t in own[n]] if n in ratios else own[n] for n in own}
        for key, own in layout.readings.items()
    }
    return layout if is_kept else replace(layout, readings=readings)


def _uncaptioned_rows(page: Page) -> int | None:
    height, width = page.shape()
    box = Box(
        max(height // 2, height - _CAPTION_AREA_PX[0]), 0, height, min(width, _CAPTION_AREA_PX[1])
    )
    rows = rows_above_caption(next(page.read_parts([box])), height)
    return rows and int(rows / page.scale)


def _without_captions(layout: Layout) -> Layout:
    """If any of a few images has one, each section's first tile is searched."""
    firsts = {name: tiles[0].page for name, tiles in next(iter(layout.readings.values())).items()}
    samples = list(firsts.values())[:: -(-len(firsts) // _CAPTION_SAMPLES)]
    if not any(map(_uncaptioned_rows, samples)):
        return layout
    rows = {name: found for name, page in firsts.items() if (found := _uncaptioned_rows(page))}
    name = next(iter(rows))
    log.warning(
        "A caption bar is cut off %d section(s): the last %d rows of %s.",
        len(rows),
        firsts[name].shape()[0] - rows[name],
        firsts[name].path.name,
    )
    readings = {
        key: {n: [tile.cut_to(rows[n]) for tile in own[n]] if n in rows else own[n] for n in own}
        for key, own in layout.readings.items()
    }
    return replace(layout, readings=readings)


def _parts(layout: Layout, pixel_nm: float, consecutive: bool) -> dict[str, Part]:
    """In the order of z, which starts at 0."""
    names = sorted(next(iter(layout.readings.values())), key=natural_key)
    planes = layout.planes or {name: part.z for name, part in layout.parts.items()}
    if not planes:
        planes = dict(
            zip(names, range(len(names)) if consecutive else planes_from_names(names), strict=True)
        )
    ranks = {z: rank for rank, z in enumerate(sorted(set(planes.values())))}
    first = min(ranks)
    parts = {
        name: replace(
            layout.parts.get(name) or Part(0, "", pixel_nm),
            z=ranks[planes[name]] if consecutive else planes[name] - first,
        )
        for name in names
    }
    parts = dict(sorted(parts.items(), key=lambda item: (item[1].z, item[1].region == OVERVIEW)))
    gaps = [
        f"{b.z - a.z - 1} after {name}"
        for (name, a), (_, b) in pairwise(parts.items())
        if b.z > a.z + 1
    ]
    if gaps:
        log.warning(
            "Sections are missing from the numbering: %s%s. Their planes stay blank, unless you "
            "give --consecutive.",
            ", ".join(gaps[:_LISTED_GAPS]),
            ", and more" * (len(gaps) > _LISTED_GAPS),
        )
    return parts

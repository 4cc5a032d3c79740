"""Folders of tiles whose names give their places, and plain stacks."""

import math
from collections.abc import Mapping
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.text import natural_key
from smartem_lib.readers.containers.formats import is_container, is_image
from smartem_lib.readers.images import locate
from smartem_lib.readers.layouts import names
from smartem_lib.readers.layouts.channels import (
    CHANNEL_IN_NAME,
    channel_in_name,
    detectors_as_channels,
    one_channel,
)
from smartem_lib.readers.layouts.grids import Indexed, Overlap, index_tiles, on_grid
from smartem_lib.readers.layouts.source import Hints, Layout, Sections, SourceTile

# Rows and columns count up evenly. Numbers that skip this many on average are positions.
_LEAST_POSITION_STEP = 8


def tile_names(source: Path, naming: names.Naming) -> dict[Path, names.TileName | None]:
    paths = sorted(filter(is_image, source.rglob("*")), key=lambda path: natural_key(str(path)))
    relative = {path: path.relative_to(source) for path in paths}
    return {
        path: naming(inside.with_suffix("").as_posix().removesuffix(".ome"))
        for path, inside in relative.items()
        if not any(part.startswith((".", "__MACOSX")) for part in inside.parts)
    }


def read_named_grid(source: Path, hints: Hints) -> Layout | None:
    if not source.is_dir() or is_container(source):
        hints.refuse("a single file or volume", "pattern")
        return None
    named = _by_pattern(source, hints.pattern) if hints.pattern else _by_usual_names(source, hints)
    if not named:
        return None
    hints.refuse("a folder of tiles", "rescan_dwell_ns")
    return grid_layout(source, named, hints)


def _by_pattern(source: Path, pattern: str) -> dict[Path, names.TileName]:
    found = tile_names(source, names.from_pattern(pattern))
    if not (named := {path: name for path, name in found.items() if name}):
        example = f", such as {next(iter(found)).relative_to(source)}" if found else ""
        raise SmartEMError(f"--pattern {pattern}: fits no image in {source}{example}. Correct it.")
    if others := [path for path in found if path not in named]:
        log.warning("%d image(s) do not fit --pattern and are left out: %s", len(others), others[0])
    return named


def _by_usual_names(source: Path, hints: Hints) -> dict[Path, names.TileName]:
    for naming in (names.spelled_out, names.plain, names.bare_pair, names.numbered):
        found = tile_names(source, naming)
        named = {path: name for path, name in found.items() if name}
        folders = {path.parent for path in named}
        others = [path for path in found if path not in named and path.parent in folders]
        loose = [path for path in found if path.parent == source and source not in folders]
        if len(named) <= len(others) + len(loose):
            continue
        is_one_series = len({name.section for name in named.values()}) == 1
        if naming is names.numbered and is_one_series and not (hints.columns or hints.overlap):
            continue
        if others:
            raise SmartEMError(
                f"{others[0]}: is not named like the tiles, such as {next(iter(named)).name}. Move "
                "it away, give --pattern, or pass --layout stack if each image is a section."
            )
        if apart := [path for path in found if path not in named]:
            log.warning("%d image(s) in other folders are left out: %s", len(apart), apart[0])
        return named
    return {}


def grid_layout(
    source: Path, named: Mapping[Path, names.TileName], hints: Hints, stated: Overlap = None
) -> Layout:
    """`stated` is the overlap that the source itself gives."""
    overlap = stated if hints.overlap is None else hints.overlap
    pages = one_channel(source, {path: name.channel for path, name in named.items()}, hints.channel)
    places = [(named[page.path].section, named[page.path].place, page) for page in pages]
    pairs = [(section, *at, page) for section, at, page in places if isinstance(at, tuple)]
    if pairs:
        hints.refuse("tiles that are named by row and column", "columns")
        return _from_pairs(index_tiles(pairs), hints, overlap)
    numbers = [at for _, at, _ in places if isinstance(at, int)]
    first, count = min(numbers), max(numbers) - min(numbers) + 1
    widths = (
        [hints.columns] if hints.columns else [n for n in range(1, count + 1) if count % n == 0]
    )
    readings = {
        f"--columns {width}": on_grid(
            index_tiles(
                (section, *divmod(number - first, width), page)
                for (section, _, page), number in zip(places, numbers, strict=True)
            ),
            overlap,
            hints.order == "column-row",
        )
        # One column is one row, transposed.
        for width in widths[len(widths) > 1 :]
    }
    return Layout(readings, is_overlap_guessed=overlap is None)


def _from_pairs(indexed: Indexed, hints: Hints, overlap: Overlap) -> Layout:
    values = [sorted({at[axis] for tiles in indexed.values() for at in tiles}) for axis in (0, 1)]
    steps = [math.gcd(*(value - own[0] for value in own)) or 1 for own in values]
    spans = [(own[-1] - own[0]) / step / len(own) for own, step in zip(values, steps, strict=True)]
    if max(spans) > _LEAST_POSITION_STEP:
        hints.refuse("names that give positions in pixels", "overlap", "order")
        return Layout({"": _at_positions(indexed)})
    regular = {
        section: {
            (row // steps[0], column // steps[1]): page for (row, column), page in tiles.items()
        }
        for section, tiles in indexed.items()
    }
    sections = on_grid(regular, overlap, hints.order == "column-row")
    return Layout({"": sections}, is_overlap_guessed=overlap is None)


def _at_positions(indexed: Indexed) -> Sections:
    return {
        section: [
            SourceTile(f"y{top}_x{left}", page, Box.of(page.shape(), top, left))
            for (top, left), page in sorted(tiles.items())
        ]
        for section, tiles in indexed.items()
    }


def read_stack(source: Path, hints: Hints) -> Layout:
    files, inside = locate(source)
    hints.refuse(
        "a stack of whole sections", "overlap", "order", "rescan_dwell_ns", "columns", "pattern"
    )
    if inside:
        hints.refuse("a path that names its channel", "channel")
    stems = {CHANNEL_IN_NAME.sub("", path.name) for path in files}
    channels = (
        {path: channel_in_name(path.stem) for path in files}
        if len(stems) < len(files)
        else detectors_as_channels(files)
    )
    pages = one_channel(source, channels, inside or hints.channel)
    sections = {page.name: [SourceTile("r000_c000", page, Box.of(page.shape()))] for page in pages}
    if len(sections) < len(pages):
        raise SmartEMError(f"{source}: holds the same section in two formats. Keep one.")
    # Only a folder's names say anything. A container has its own order.
    in_order = (
        {name: z for z, name in enumerate(sections)} if inside or is_container(source) else {}
    )
    return Layout({"": sections}, planes=in_order)

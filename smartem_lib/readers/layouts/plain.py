"""Folders of `<section>_<row>_<column>` tiles, and plain stacks."""

import re
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.readers.images import is_image, list_pages
from smartem_lib.readers.layouts.source import Hints, Layout, SourceTile, index_tiles, on_grid

_TILE_NAME = re.compile(r"(.+)_(\d{1,3})_(\d{1,3})")


def read_named_grid(source: Path, hints: Hints) -> Layout | None:
    files = list(filter(is_image, source.iterdir())) if source.is_dir() else []
    named = {path: _TILE_NAME.fullmatch(path.stem) for path in files}
    others = [path for path, match in named.items() if not match]
    if len(others) * 2 >= len(files):
        return None
    if others:
        raise SmartEMError(
            f"{others[0]}: is not named <section>_<row>_<column> like the other images. "
            "Move it away, or pass --layout stack if each image is a section."
        )
    hints.refuse("a folder of tiles", "rescan_dwell_ns")
    indexed = index_tiles((m[1], int(m[2]), int(m[3]), path) for path, m in named.items() if m)
    return Layout({"": on_grid(indexed, hints.overlap, hints.order == "column-row")})


def read_stack(source: Path, hints: Hints) -> Layout:
    pages = list_pages(source)
    hints.refuse("a stack of whole sections", "overlap", "order", "rescan_dwell_ns")
    sections = {page.name: [SourceTile("r000_c000", page, Box.of(page.shape()))] for page in pages}
    if len(sections) < len(pages):
        raise SmartEMError(f"{source}: holds the same section in two formats. Keep one.")
    return Layout({"": sections})

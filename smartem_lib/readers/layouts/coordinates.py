"""FEABAS coordinate files: one for each section."""

from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.text import read_text
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.source import Hints, Layout, SourceTile

_MARKERS = ("{ROOT_DIR}", "{RESOLUTION}", "{TILE_SIZE}")


def read_feabas(source: Path, hints: Hints) -> Layout | None:
    places = ("*.txt", "stitch_coord/*.txt", "stitch/stitch_coord/*.txt")
    files = (
        [source]
        if source.suffix.lower() == ".txt"
        else [p for place in places for p in source.glob(place)]
    )
    texts = {path: text for path in files if _is_coordinate_file(text := read_text(path))}
    if not texts:
        return None
    hints.refuse("FEABAS coordinate files", "overlap", "order", "rescan_dwell_ns")
    parsed = {path.stem: _parse(path, text) for path, text in texts.items()}
    sizes = {pixel_nm for _, pixel_nm in parsed.values() if pixel_nm}
    if len(sizes) > 1:
        raise SmartEMError(
            f"{source}: the files differ in {{RESOLUTION}} ({sorted(sizes)}). Import each apart."
        )
    return Layout(
        {"": {name: tiles for name, (tiles, _) in parsed.items()}}, next(iter(sizes), None)
    )


def _is_coordinate_file(text: str) -> bool:
    first = text.lstrip().partition("\n")[0]
    return first.startswith(_MARKERS) or (first.count("\t") >= 2 and "." in first.split("\t")[0])


def _parse(path: Path, text: str) -> tuple[list[SourceTile], float | None]:
    root, pixel_nm, tiles = path.parent, None, []
    for number, line in enumerate(text.split("\n"), 1):
        key, *values = (cell.strip().replace("\\", "/") for cell in line.split("\t"))
        try:
            if key == "{ROOT_DIR}":
                root = path.parent / values[0]
            elif key == "{RESOLUTION}":
                pixel_nm = float(values[0])
            elif key and key != "{TILE_SIZE}":  # Sizes are read from the tiles themselves.
                top, left = round(float(values[1])), round(float(values[0]))
                if not (root / key).is_file():
                    raise SmartEMError(
                        f"{path}, line {number}: {root / key} does not exist. Correct {{ROOT_DIR}}."
                    )
                page = Page(root / key)
                tiles.append(SourceTile(page.name, page, Box.of(page.shape(), top, left)))
        except (ValueError, IndexError, OverflowError) as error:
            raise SmartEMError(
                f"{path}, line {number}: must be a path, x and y, separated by tabs."
            ) from error
    if not tiles:
        raise SmartEMError(f"{path}: lists no tiles. Move it away.")
    return tiles, pixel_nm

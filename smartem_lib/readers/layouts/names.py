"""What a tile's path says: its section, its place, and its channel."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.layouts.channels import CHANNEL_IN_NAME, channel_in_name


class TileName(NamedTuple):
    section: str
    place: tuple[int, int] | int
    """Row and column, or a running number."""
    channel: str = ""


Naming = Callable[[str], TileName | None]
"""Takes a path from the source, with forward slashes and without the extension."""


def _labelled(labels: str) -> re.Pattern[str]:
    # A capital starts a word too, as in TileRow1.
    start = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z][a-z]*[ _=-]?\d))"
    return re.compile(rf"{start}(?i:{labels})[ _=-]?(\d{{1,9}})(?!\d)")


_SPELLED_PAIRS = (
    (_labelled("row"), _labelled("column|col")),
    (_labelled("yi|iy|y"), _labelled("xi|ix|x")),
    (_labelled("tr|r"), _labelled("column|col|tc|c")),
)
_SECTION = _labelled("section|sect|sec|slice|location|loc|layer|plane|wafer|s|z|w")
_SHORT_CHANNEL = _labelled("c")
_NUMBER = _labelled("tile")
_PLAIN = re.compile(r"([^/]+)_(\d{1,3})_(\d{1,3})")
_PAIR = re.compile(r"(.*?)(?<!\d)(\d{1,4})[ _,x-](\d{1,4})[)\]]?")
_FIELDS = {
    **dict.fromkeys(("row", "column", "tile"), r"\d{1,9}"),
    **dict.fromkeys(("section", "channel"), r"[^/]+?"),
}


def _tidy(section: str) -> str:
    """Folders and file names often repeat each other."""
    parts = (re.sub(r"[ _.-]{2,}", "_", part).strip(" _.-([") for part in section.split("/"))
    kept: list[str] = []
    for part in filter(None, parts):
        if part.casefold() != "tile" and not (kept and kept[-1] in part):
            kept.append(part)
    return " ".join(kept) or "s0000"


def _without(text: str, *matches: re.Match[str]) -> str:
    for match in sorted(matches, key=lambda match: -match.start()):
        text = f"{text[: match.start()]}_{text[match.end() :]}"
    return text


def _last(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    return next(reversed(list(pattern.finditer(text))), None)


def _named(rest: str, place: tuple[int, int] | int) -> TileName:
    """Where the section is spelled out, other numbers in the file's name are the tile's own."""
    channel, rest = channel_in_name(rest), CHANNEL_IN_NAME.sub("_", rest)
    if short := _last(_SHORT_CHANNEL, rest):
        channel, rest = channel or short[0], _without(rest, short)
    folder, _, stem = rest.rpartition("/")
    if spelled := "_".join(match[0] for match in _SECTION.finditer(stem)):
        stem = "" if spelled in folder else spelled
    elif _SECTION.search(folder):
        stem = ""
    return TileName(_tidy(f"{folder}/{stem}"), place, channel)


def spelled_out(path: str) -> TileName | None:
    """Such as Tile_r1-c2_S_001, or z3/x004_y002."""
    for patterns in _SPELLED_PAIRS:
        row, column = (_last(pattern, path) for pattern in patterns)
        if row and column:
            return _named(_without(path, row, column), (int(row[1]), int(column[1])))
    return None


def plain(path: str) -> TileName | None:
    """<section>_<row>_<column>, all in one folder."""
    match = _PLAIN.fullmatch(path)
    return TileName(match[1], (int(match[2]), int(match[3]))) if match else None


def bare_pair(path: str) -> TileName | None:
    """Two numbers at the end, which only a folder or a word marks as a place and not as a date."""
    bare = CHANNEL_IN_NAME.sub("", path).rstrip(" _.-")
    match = _PAIR.fullmatch(bare)
    if not match or not ("/" in path or "tile" in path.casefold() or bare != path):
        return None
    return TileName(_tidy(match[1]), (int(match[2]), int(match[3])), channel_in_name(path))


def numbered(path: str) -> TileName | None:
    """Such as section2/tile_014."""
    match = _last(_NUMBER, path)
    return _named(_without(path, match), int(match[1])) if match else None


def from_pattern(pattern: str) -> Naming:
    """The user's own. It may end with the extension, and may leave out the folders."""
    text = re.sub(r"\.(?i:tiff?|png|bmp|jpe?g|mrc|h5|\*)$", "", pattern.replace("\\", "/"))
    pieces: Sequence[str] = re.split(r"(\{[^{}]*\}|\*)", text)
    fields = [_field(pattern, piece) for piece in pieces[1::2] if piece != "*"]
    places = set(fields) - {"section", "channel"}
    if places not in ({"row", "column"}, {"tile"}, {"row"}, {"column"}) and set(fields) - {
        "channel"
    } != {"section"}:
        raise SmartEMError(
            f"--pattern {pattern}: needs {{row}} and {{column}}, or {{tile}}, or {{section}}. "
            "An example is 'S{section}/img_{row}-{column}.tif'."
        )
    expression, seen = "", set()
    for number, piece in enumerate(pieces):
        if number % 2 == 0:
            expression += re.escape(piece)
        elif piece == "*":
            expression += "[^/]*?"
        else:
            name = _field(pattern, piece)
            expression += f"(?P={name})" if name in seen else f"(?P<{name}>{_FIELDS[name]})"
            seen.add(name)
    compiled = re.compile(f"(?P<folder>(?:.*/)?){expression}", re.IGNORECASE)

    def read(path: str) -> TileName | None:
        if not (match := compiled.fullmatch(path)):
            return None
        found = match.groupdict()
        place = int(found.get("row", 0)), int(found.get("column", 0))
        return TileName(
            _tidy(found["folder"] + found.get("section", "")),
            int(found["tile"]) if "tile" in found else place,
            found.get("channel", ""),
        )

    return read


def _field(pattern: str, piece: str) -> str:
    name = piece[1:-1].partition(":")[0].strip().casefold()
    name = {"col": "column", "x": "column", "y": "row", "z": "section"}.get(name, name)
    if name not in _FIELDS:
        known = ", ".join(f"{{{field}}}" for field in _FIELDS)
        raise SmartEMError(f"--pattern {pattern}: {piece} is unknown. Use {known} or *.")
    return name

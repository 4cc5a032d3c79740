"""Tables of clicked points."""

from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.tables import read_table, words

_SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_POINTS = 100_000


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def read_points(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """(n, 3) voxels as z, y and x, which all lie in a stack of this shape."""

    def is_header(cells: list[str]) -> bool:
        return all([axis] in map(words, cells) for axis in "xyz")

    table = read_table(path, is_header, "the columns x, y and z, in voxels", _MAX_POINTS)
    headings, points = list(map(words, table.headings)), []
    if twice := [axis for axis in "xyz" if headings.count([axis]) > 1]:
        raise table.error(table.header_line, f"has the column {twice[0]} twice. Keep one.")
    for line in table.rows:
        points.append([table.number(line, headings.index([axis])) for axis in "zyx"])
        for axis, at, size in zip("zyx", points[-1], shape, strict=True):
            if not -0.5 <= at < size:
                raise table.error(
                    line,
                    f"{axis} is {at:g}, but the images end at {size - 1}. Give voxels of the "
                    "images, counted from 0.",
                )
    if not points:
        raise SmartEMError(f"{path}: has no points. Give a row for each synapse.")
    return np.array(points)

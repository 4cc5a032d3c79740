"""Writing to the table of edits. Every change is on disk before it is shown."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

from smartem_lib.core.files import write_bytes
from smartem_lib.readers.edits import ANCHORS, COLUMNS, Edit, plain, read_edit_table


def write_edit_table(
    path: Path, anchored: Callable[[Edit], Edit], added: Edit | None = None
) -> None:
    """Give every line its anchors, and add one. The user's own columns stay."""
    headings, rows, edits = list(COLUMNS), [], []
    if path.exists():
        table, by_line = read_edit_table(path)
        headings, rows, edits = table.headings, list(table.rows.values()), list(by_line.values())
        if ANCHORS[0] not in map(plain, headings):
            # Titles and comments are not carried over, so the file is kept as it was too.
            write_bytes(path.with_suffix(f".previous{path.suffix}"), path.read_bytes())
    headings = headings + [name for name in ANCHORS if name not in map(plain, headings)]
    columns = {plain(heading): number for number, heading in enumerate(headings)}
    rows = [row + [""] * (len(headings) - len(row)) for row in rows]
    if added:
        rows.append([""] * len(headings))
        edits.append(added)
        values = [added.action, *(axis for voxel in added.voxels for axis in voxel[::-1])]
        for name, value in zip(COLUMNS, values, strict=False):
            rows[-1][columns[name]] = str(value)
    for row, edit in zip(rows, edits, strict=True):
        for name, anchor in zip(ANCHORS, anchored(edit).anchors, strict=False):
            row[columns[name]] = str(anchor)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    write_bytes(path, text.getvalue().encode())

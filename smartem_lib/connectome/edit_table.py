"""Writing to the table of edits. Every change is on disk before it is shown."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from smartem_lib.core.files import write_bytes
from smartem_lib.core.text import read_text
from smartem_lib.readers.edits import ANCHORS, COLUMNS, TEXTS, Edit, plain, read_edit_table


class _Text:
    """The table's lines. Those that are not rewritten stay as the user typed them."""

    def __init__(self, path: Path, needed: Sequence[str]) -> None:
        self._table, self.edits = read_edit_table(path)
        self._lines: list[str | None] = list(read_text(path).rstrip("\n").split("\n"))
        known = self._table.headings
        self._headings = known + [name for name in needed if plain(name) not in map(plain, known)]
        if self._headings != known:
            header = self._lines[self._table.header_line - 1]
            self._rewrite(min(self._table.first_lines), self._headings)
            # A header that is repeated further down is known only by being the same.
            repeated = self._lines[self._table.header_line - 1]
            self._lines = [repeated if line == header else line for line in self._lines]

    def append(self, values: Mapping[str, object]) -> None:
        self._lines.append(self._joined(self._cells([], values)))

    def save(self) -> None:
        text = "".join(f"{line}\n" for line in self._lines if line is not None)
        # Excel needs the mark to know the encoding.
        write_bytes(self._table.path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))

    def _cells(self, cells: list[str], values: Mapping[str, object]) -> list[str]:
        cells = cells + [""] * (len(self._headings) - len(cells))
        pairs = zip(self._headings, cells, strict=True)
        return [str(values.get(plain(heading), cell)) for heading, cell in pairs]

    def _rewrite(self, last_line: int, cells: Sequence[str]) -> None:
        first = self._table.first_lines[last_line]
        self._lines[first - 1 : last_line] = [self._joined(cells), *[None] * (last_line - first)]

    def _joined(self, cells: Sequence[str]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=self._table.delimiter, lineterminator="\n").writerow(cells)
        return text.getvalue().removesuffix("\n")


def append_edit(path: Path, edit: Edit, anchored: Callable[[Edit], Edit]) -> None:
    # It is made now, whatever lines say the same.
    anchors = anchored(replace(edit, repeat=-1)).anchors
    if not path.exists():
        write_bytes(path, f"{','.join(COLUMNS)}\n".encode())
    values = [edit.action, *(axis for voxel in edit.voxels for axis in voxel[::-1])]
    if edit.label.startswith(tuple("=+-@'")):
        edit = replace(edit, label=f"'{edit.label}")
    texts = {heading: own for field, heading in TEXTS.items() if (own := getattr(edit, field))}
    text = _Text(path, [*ANCHORS, *texts])
    text.append(
        dict(zip(COLUMNS, values, strict=False))
        | dict(zip(ANCHORS, anchors, strict=False))
        | {plain(heading): own for heading, own in texts.items()}
    )
    text.save()

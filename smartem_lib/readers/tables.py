"""Tables from any spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import read_text

_LINES_BEFORE_HEADER = 50
_MAX_ROWS = 1_000_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def words(heading: str) -> list[str]:
    """`Stage X (µm)`, `stageX_um` and `STAGE-X [um]` all give `stage`, `x`, `um`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
    return re.findall(r"[^\W_]+", spaced.replace("μ", "u").replace("°", " deg "))


@dataclass(frozen=True)
class Table:
    path: Path
    header_line: int
    headings: list[str]
    rows: dict[int, list[str]]
    """Cells by line number, as many in each row as there are headings."""
    decimal_marks: frozenset[str]
    """The marks that some cell proves to be decimal marks, rather than thousands separators."""
    delimiter: str
    first_lines: dict[int, int]
    """Where the header and each row begin, by the line on which they end."""

    def error(self, line: int, problem: str) -> SmartEMError:
        return SmartEMError(f"{self.path}, line {line}: {problem}")

    def number(self, line: int, column: int, cell: str | None = None) -> float:
        text = (self.rows[line][column] if cell is None else cell).replace("\u2212", "-")
        place = f"'{text}' in column '{self.headings[column]}'"
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise self.error(
                line, f"{place} is not a number. Write digits only, without units or grouping."
            )
        if _MAYBE_THOUSANDS.fullmatch(text) and self.decimal_marks != {text[-4]}:
            raise self.error(
                line,
                f"{place} could be {value:g} or {value * 1000:.0f}. Remove the thousands "
                f"separator, or add a decimal place ({text}0).",
            )
        return value


def read_table(
    path: Path, is_header: Callable[[list[str]], bool], expected: str, max_rows: int = _MAX_ROWS
) -> Table:
    """Read comma-, semicolon-, tab- or bar-separated text, from its header row on."""
    text = read_text(path)
    delimiter, header_line = _find_header(text, is_header) or ("", 0)
    if not delimiter:
        raise SmartEMError(f"{path}: no header row found. It needs {expected}.")
    lines = text.split("\n")
    reader, line = _reader("\n".join(lines[header_line - 1 :]), delimiter), header_line
    rows: dict[int, list[str]] = {}
    try:
        headings = [cell.strip() for cell in next(reader)]
        line += reader.line_num - 1
        first_lines = {line: header_line}
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            first, line = line + 1, header_line + reader.line_num - 1
            if first < line and not _has_closed_quotes(lines[first - 1 : line], delimiter):
                raise SmartEMError(
                    f"{path}, line {first}: has a quote that is not closed, and would swallow the "
                    "rows after it. Close it or delete it."
                )
            is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
            if not any(cells) or is_comment or cells == headings:
                continue
            cells += [""] * (len(headings) - len(cells))
            if any(cells[len(headings) :]):
                raise SmartEMError(
                    f"{path}, line {line}: has more cells than the header has columns. "
                    f"Put quotes around any value that contains '{delimiter}'."
                )
            rows[line], first_lines[line] = cells[: len(headings)], first
            if len(rows) > max_rows:
                raise SmartEMError(
                    f"{path}, line {line}: is past the limit of {max_rows:,} rows. Check that it "
                    "is the right file."
                )
    except csv.Error as error:
        raise SmartEMError(f"{path}, line {line + 1}: {error}. Check its quotes.") from error
    numbers = [cell for cells in rows.values() for cell in cells if _NUMBER.fullmatch(cell)]
    proofs = [number for number in numbers if not _MAYBE_THOUSANDS.fullmatch(number)]
    marks = {mark for mark in ".," for number in proofs if mark in number}
    if not marks and delimiter != ";":
        marks = {"."}
    return Table(path, header_line, headings, rows, frozenset(marks), delimiter, first_lines)


def _reader(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _has_closed_quotes(lines: list[str], delimiter: str) -> bool:
    """A spreadsheet's cell of several lines has."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _find_header(text: str, is_header: Callable[[list[str]], bool]) -> tuple[str, int] | None:
    for number, line in enumerate(text.split("\n", _LINES_BEFORE_HEADER)[:-1] or [text], 1):
        for delimiter in "\t;,|":
            if is_header(next(_reader(line[:10_000], delimiter), [])):
                return delimiter, number
    return None

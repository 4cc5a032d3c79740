"""Reading a proofreader's table of merges and splits."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from smartem_lib.core.errors import SmartEMError
from smartem_lib.readers.tables import Table, read_table, words

_POINTS = [f"{axis}{number}" for number in "12" for axis in "xyz"]
_ACTIONS = ("merge", "split")


@dataclass(frozen=True)
class Edit:
    """Points outlast any change of threshold or model, which the ids of neurons do not."""

    action: str
    voxels: tuple[tuple[int, ...], ...]
    """Two of them, each (z, y, x)."""
    place: str

    def error(self, problem: str) -> SmartEMError:
        return SmartEMError(f"{self.place}: {problem}")


def _plain(heading: str) -> str:
    return re.sub(r"(px|voxels?)$", "", "".join(words(heading)))


def read_edits(path: Path) -> list[Edit]:
    wanted = ["action", *_POINTS]
    table = read_table(
        path,
        lambda cells: set(wanted) <= set(map(_plain, cells)),
        f"the columns {', '.join(wanted)}, in voxels",
    )
    headings = list(map(_plain, table.headings))
    if repeated := [name for name in wanted if headings.count(name) > 1]:
        raise table.error(table.header_line, f"has two columns {repeated[0]}. Remove one.")
    return [_edit(table, line, list(map(headings.index, wanted))) for line in table.rows]


def _edit(table: Table, line: int, columns: list[int]) -> Edit:
    action = table.rows[line][columns[0]]
    if action.casefold() not in _ACTIONS:
        raise table.error(line, f"the action is '{action}'. Write merge or split.")
    numbers = [math.floor(table.number(line, column) + 0.5) for column in columns[1:]]
    voxels = tuple(numbers[2::-1]), tuple(numbers[:2:-1])
    return Edit(action.casefold(), voxels, f"{table.path}, line {line}")

"""Reading a proofreader's table of edits."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.kinds import KINDS
from smartem_lib.readers.tables import Table, read_table, words

_POINTS = [f"{axis}{number}" for number in "12" for axis in "xyz"]
ANCHORS = ["anchor1", "anchor2"]
COLUMNS = ["action", *_POINTS]
POINTS_OF = {
    **dict.fromkeys(["merge", "split", "keep", "add", "pair", "retract"], 2),
    **dict.fromkeys(["reject", "turn", "name", "kind"], 1),
    "undo": 0,
}
"""How many each action takes. `keep` notes that a place was checked, and changes nothing."""
IN_NEURONS = ("merge", "split", "add", "pair", "name", "kind")
"""The actions whose points have to lie in segmented tissue."""
TEXTS = {"label": "cell_label", "answer": "audit_answer", "id": "edit_id"}
"""The headings of an edit's optional texts."""
LONGEST_LABEL = 100
_ANSWER = re.compile(r"[a-z]+ \d{1,20} [a-z]+ [0-9a-f]{8}")
_ANCHOR = re.compile(r"([^/]+)/(.+) x(-?\d{1,9}\.\d) y(-?\d{1,9}\.\d) ([0-9a-f]{8})")


class Anchor(NamedTuple):
    """A point in a raw tile, which no new alignment can move."""

    mosaic: str
    tile: str
    x: float
    y: float
    checksum: str
    """The start of the tile's, which tells whether it has been retaken."""

    def __str__(self) -> str:
        return f"{self.mosaic}/{self.tile} x{self.x:.1f} y{self.y:.1f} {self.checksum}"


@dataclass(frozen=True)
class Edit:
    """Points outlast any change of threshold or model, which the ids of neurons do not."""

    action: str
    voxels: tuple[tuple[int, ...], ...]
    """Each is (z, y, x)."""
    place: str
    anchors: tuple[Anchor, ...] = ()
    """One for each voxel, which they overrule, or none."""
    row: int = 0
    """Its place in the table. The part that a split cuts off is numbered after it."""
    repeat: int = 0
    """How many lines before it say the same."""
    label: str = ""
    """The name or the kind that it gives."""
    answer: str = ""
    """To a question of the audit, if it is one."""
    id: str = ""
    """The viewer gives each of its edits one, and a `retract` with it takes back that very edit."""

    @property
    def key(self) -> str:
        """It stays the same when other lines are added or deleted."""
        return f"{self.action} {self.voxels} {self.repeat}"

    @property
    def ends(self) -> tuple[tuple[int, ...], ...]:
        """The points by which `retract` names it."""
        return self.voxels[0], self.voxels[-1]

    def takes_back(self, earlier: "Edit") -> bool:
        if self.action == "undo":
            return True
        return earlier.id == self.id if self.id else earlier.ends == self.voxels

    def check_label(self) -> None:
        if self.action == "kind" and self.label not in KINDS:
            raise self.error(f"{TEXTS['label']} must be one of {', '.join(KINDS)}.")
        if len(self.label) > LONGEST_LABEL or not self.label.isprintable():
            raise self.error(f"a name is one line of up to {LONGEST_LABEL} letters. Shorten it.")

    def error(self, problem: str) -> SmartEMError:
        return SmartEMError(f"{self.place}: {problem}")


def plain(heading: str) -> str:
    return re.sub(r"(px|voxels?)$", "", "".join(words(heading)))


def read_edit_table(path: Path) -> tuple[Table, dict[int, Edit]]:
    """With the edit of each line, whether it was undone or not."""
    table = read_table(
        path,
        lambda cells: set(COLUMNS) <= set(map(plain, cells)),
        f"the columns {', '.join(COLUMNS)}, in voxels",
    )
    headings = list(map(plain, table.headings))
    ours = [*COLUMNS, *ANCHORS, *TEXTS.values()]
    if repeated := [name for name in ours if headings.count(plain(name)) > 1]:
        raise table.error(table.header_line, f"has two columns {repeated[0]}. Remove one.")
    columns = {name: number for number, name in enumerate(headings)}
    edits, seen = {}, Counter[str]()
    for row, line in enumerate(table.rows):
        edit = _edit(table, line, columns)
        edits[line] = replace(edit, row=row, repeat=seen[edit.key])
        seen[edit.key] += 1
    return table, edits


def read_edits(path: Path) -> list[Edit]:
    """Those that stand. `undo` takes back the last one, and `retract` the one that it names."""
    standing: list[Edit] = []
    for edit in read_edit_table(path)[1].values():
        if edit.action not in ("undo", "retract"):
            standing.append(edit)
        elif meant := list(filter(edit.takes_back, standing)):
            standing.remove(meant[-1])
        else:
            raise edit.error(f"there is nothing to {edit.action}. Delete this line.")
    return standing


def _edit(table: Table, line: int, columns: dict[str, int]) -> Edit:
    cells = table.rows[line]
    action = cells[columns["action"]]
    if (count := POINTS_OF.get(action.casefold())) is None:
        raise table.error(line, f"the action is '{action}'. Write one of {', '.join(POINTS_OF)}.")
    numbers = [math.floor(table.number(line, columns[name]) + 0.5) for name in _POINTS[: 3 * count]]
    voxels = tuple(tuple(numbers[3 * n : 3 * n + 3][::-1]) for n in range(count))
    texts = [cells[columns[name]] if name in columns else "" for name in ANCHORS[:count]]
    found = [match for text in texts if (match := _ANCHOR.fullmatch(text))]
    if any(texts) and len(found) < count:
        raise table.error(line, "an anchor is damaged. Empty them both, and the voxels will count.")
    anchors = tuple(Anchor(m[1], m[2], float(m[3]), float(m[4]), m[5]) for m in found)
    known = {field: columns.get(plain(heading)) for field, heading in TEXTS.items()}
    label, answer, own_id = ("" if at is None else cells[at] for at in known.values())
    if answer and not _ANSWER.fullmatch(answer):
        raise table.error(line, f"{TEXTS['answer']} is damaged. Empty it.")
    # The apostrophe keeps a spreadsheet from running a name as a formula.
    label = label.casefold() if action.casefold() == "kind" else label.removeprefix("'")
    place = f"{table.path}, line {line}"
    edit = Edit(action.casefold(), voxels, place, anchors, label=label, answer=answer, id=own_id)
    edit.check_label()
    return edit

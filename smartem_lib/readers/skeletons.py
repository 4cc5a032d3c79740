"""Reading traced skeletons: SWC, and CATMAID's compact-detail JSON."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import natural_key, read_text

MAX_SKELETON_BYTES = 200_000_000
_NO_PARENT = -1
_LARGEST_ID = 2**63 - 1


class _Node(NamedTuple):
    node: int
    parent: int
    x: float
    y: float
    z: float


def read_skeletons(source: Path) -> pd.DataFrame:
    """A row for each node: skeleton (from 1), name, node, parent (-1 at a root), x, y and z."""
    files = sorted(source.iterdir(), key=lambda p: natural_key(p.name)) if source.is_dir() else []
    files = [f for f in files if f.suffix.lower() in (".swc", ".json") and f.name[0] != "."]
    if source.is_dir() and not files:
        raise SmartEMError(f"{source}: holds no .swc or .json file. Check the path.")
    tables: list[pd.DataFrame] = []
    for path in files or [source]:
        text = read_text(path, MAX_SKELETON_BYTES)
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith(("[", "{"))
        found = list(_from_json(path, text) if is_json else [(path.stem, _from_swc(path, text))])
        if not found:
            raise SmartEMError(f"{path}: lists no skeletons. Export it again.")
        for name, nodes in found:
            table = _checked(f"{path}, skeleton {name}", nodes)
            printable = "".join(letter if letter.isprintable() else " " for letter in name)
            tables.append(table.assign(skeleton=len(tables) + 1, name=printable.strip()))
    return pd.concat(tables, ignore_index=True)


def _node(node: Any, parent: Any, *position: Any) -> _Node:
    ids = [_NO_PARENT if value is None else _whole(value) for value in (node, parent)]
    if ids[0] < 0:
        raise ValueError("a node has no id")
    x, y, z = map(float, position)
    if not math.isfinite(x + y + z):
        raise ValueError("a position is not finite")
    return _Node(ids[0], max(ids[1], _NO_PARENT), x, y, z)


def _whole(value: Any) -> int:
    # Some programs write every column as a float.
    number = int(value) if str(value).lstrip("-").isdigit() else float(value)
    if abs(number) > _LARGEST_ID or number != int(number):
        raise ValueError("an id is not a whole number")
    return int(number)


def _from_swc(path: Path, text: str) -> list[_Node]:
    nodes = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = line.partition("#")[0].replace("\u2212", "-").split()
        if len(cells) == 1 or (cells and cells[0].endswith(",")):
            cells = "".join(cells).split(",")
        try:
            nodes += [_node(cells[0], cells[6], *cells[2:5])] if cells else []
        except (ValueError, IndexError) as error:
            raise SmartEMError(
                f"{path}, line {number}: is not SWC. A line needs seven numbers, with decimal "
                "points: id, type, x, y, z, radius and parent. Comments start with #."
            ) from error
    return nodes


def _from_json(path: Path, text: str) -> Iterator[tuple[str, list[_Node]]]:
    try:
        content = json.loads(text)
        several = content if isinstance(content, dict) else {"skeletons": {path.stem: content}}
        for key, detail in several["skeletons"].items():
            name = str(several.get("names", {}).get(key, key))
            yield name, [_node(row[0], row[1], *row[3:6]) for row in detail[0]]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise SmartEMError(
            f"{path}: is not CATMAID's compact-detail JSON ({error}). Export it again, or use "
            "`smartem fetch-skeletons`."
        ) from error


def _checked(place: str, nodes: list[_Node]) -> pd.DataFrame:
    if not nodes:
        raise SmartEMError(f"{place}: has no nodes. Remove it.")
    table = pd.DataFrame(nodes)
    if len(twice := table.node[table.node.duplicated()]):
        raise SmartEMError(f"{place}: lists node {twice.iloc[0]} twice. Give each its own id.")
    # Where ids start at 1, some programs mark a root with parent 0.
    table.loc[(table.parent == 0) & (table.node.min() > 0), "parent"] = _NO_PARENT
    if len(lost := table[(table.parent != _NO_PARENT) & ~table.parent.isin(table.node)]):
        raise SmartEMError(
            f"{place}: the parent {lost.parent.iloc[0]} of node {lost.node.iloc[0]} is missing. "
            "Export the whole skeleton."
        )
    return table

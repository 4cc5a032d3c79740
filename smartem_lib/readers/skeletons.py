"""Reading traced skeletons: SWC, webKnossos's NML, and CATMAID's compact-detail JSON."""

import json
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.core.text import natural_key, read_text
from smartem_lib.readers.containers.stack import length_nm

MAX_SKELETON_BYTES = 200_000_000
_SUFFIXES = (".swc", ".nml", ".zip", ".json")
# As in `# Meta: {"units": "8 nanometer"}` and `# Units: um`.
_STATED_UNIT = re.compile(r"^#.*?\bunits?[\"' :=]+(\d[\d.]*)? *(\w+)", re.IGNORECASE | re.MULTILINE)
_NO_PARENT = -1
_LARGEST_ID = 2**63 - 1


class _Node(NamedTuple):
    node: int
    parent: int
    x: float
    y: float
    z: float


Skeletons = list[tuple[str, list[_Node]]]


class Tracing(NamedTuple):
    """The skeletons of one file."""

    path: Path
    nodes: pd.DataFrame
    """A row for each: skeleton (from 1), name, node, parent (-1 at a root), x, y and z."""
    unit_nm: float | None
    """If the file states it."""


def read_tracings(source: Path) -> list[Tracing]:
    """From a file or a folder. The skeletons are numbered through all files."""
    tracings, count = [], 0
    for path in _files_in(source) if source.is_dir() else [source]:
        found, unit_nm = _read(path)
        if not found:
            raise SmartEMError(f"{path}: lists no skeletons. Export it again.")
        tables = []
        for name, nodes in found:
            printable = "".join(letter if letter.isprintable() else " " for letter in name)
            table = _checked(f"{path}, skeleton {name}", nodes)
            tables.append(table.assign(skeleton=(count := count + 1), name=printable.strip()))
        tracings.append(Tracing(path, pd.concat(tables, ignore_index=True), unit_nm))
    return tracings


def _files_in(folder: Path) -> list[Path]:
    files = [path for path in folder.glob("[!.]*") if path.is_file()]
    known = [path for path in files if path.suffix.lower() in _SUFFIXES]
    if not known:
        raise SmartEMError(f"{folder}: holds no .swc, .nml, .zip or .json file. Check the path.")
    if others := sorted(path.name for path in set(files).difference(known)):
        log.warning("%s: %s is no SWC, NML or CATMAID file, and is not read.", folder, others[0])
    return sorted(known, key=lambda path: natural_key(path.name))


def _read(path: Path) -> tuple[Skeletons, float | None]:
    if path.suffix.lower() == ".zip":
        return [each for text in _zipped_nml(path) for each in _from_nml(path, text)], 1
    text = read_text(path, MAX_SKELETON_BYTES)
    if path.suffix.lower() == ".nml" or text.lstrip().startswith("<"):
        return _from_nml(path, text.lstrip()), 1
    if path.suffix.lower() == ".json" or text.lstrip().startswith(("[", "{")):
        return list(_from_json(path, text)), None
    stated = _STATED_UNIT.search(text)
    unit_nm = stated and length_nm(stated[1] or 1, stated[2])
    return [(path.stem, _from_swc(path, text))], unit_nm


def _zipped_nml(path: Path) -> list[bytes]:
    """As webKnossos downloads an annotation."""
    try:
        with zipfile.ZipFile(path) as packed:
            members = [
                m for m in packed.infolist() if re.search(r"(^|/)[^./][^/]*\.nml$", m.filename)
            ]
            if sum(member.file_size for member in members) > MAX_SKELETON_BYTES:
                raise ValueError(f"it unpacks to over {MAX_SKELETON_BYTES / 1e6:g} MB")
            return list(map(packed.read, members))
    except (OSError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise SmartEMError(f"{path}: cannot be unpacked ({error}). Download it again.") from error


def _from_nml(path: Path, text: str | bytes) -> Skeletons:
    """In nanometres. A node lies at the centre of its voxel, and a loop is cut open."""
    import networkx

    try:
        root, found = ElementTree.fromstring(text), []
        scale = next(root.iterfind("parameters/scale")).attrib
        sizes = [length_nm(scale[axis], scale.get("unit", "nm")) or math.nan for axis in "xyz"]
        for thing in root.iter("thing"):
            places = {_whole(node.attrib["id"]): node.attrib for node in thing.iter("node")}
            ends = ((edge.attrib["source"], edge.attrib["target"]) for edge in thing.iter("edge"))
            graph = networkx.empty_graph(places)
            graph.add_edges_from((_whole(a), _whole(b)) for a, b in ends)
            parents = networkx.dfs_predecessors(graph)
            nodes = [
                _node(
                    n,
                    parents.get(n),
                    *((float(places[n][a]) + 0.5) * s for a, s in zip("xyz", sizes, strict=True)),
                )
                for n in graph
            ]
            name = thing.get("name") or thing.get("comment") or f"{path.stem} {thing.get('id')}"
            found += [(name, nodes)] if nodes else []
    except (ElementTree.ParseError, ValueError, KeyError, StopIteration) as error:
        raise SmartEMError(
            f"{path}: is not a whole NML file ({error!r}). It needs a scale in a unit of length, "
            "and the nodes of each edge. Export it again."
        ) from error
    return found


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

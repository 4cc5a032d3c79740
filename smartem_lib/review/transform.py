"""Mapping a table of points between the frames of the stage, tiles, sections and volume."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, apply_affine
from smartem_lib.project.folder import Project
from smartem_lib.project.plan import Plan
from smartem_lib.readers.tables import Table, read_table, words
from smartem_lib.register.montage import Montages
from smartem_lib.review.proofreading import anchorage_of
from smartem_lib.store.filling import Frame
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.grid import Mosaic

FRAMES = {
    "stage": ["section", "x_mm", "y_mm"],
    "tile": ["section", "tile", "x", "y"],
    "section": ["section", "x", "y"],
    "volume": ["x", "y", "z"],
}
"""The columns of each. A point passes through them in this order."""

_NAMES = ("section", "tile")
_ITERATIONS = 12
_MARGIN_SHARE = 0.1
_FARTHEST = 1e30  # Beyond that the arithmetic would overflow.


def transform_table(project: Project, path: Path, source: str, target: str) -> pd.DataFrame:
    """The target's columns take the place of the source's, and all others stay."""
    wanted = FRAMES[source]
    table = read_table(path, lambda cells: set(wanted) <= set(map(_key, cells)), ", ".join(wanted))
    keys = list(map(_key, table.headings))
    points = pd.DataFrame({key: _column(table, keys.index(key), key) for key in wanted}, table.rows)
    frames, order = _Frames(project, table, source), list(FRAMES)
    first, last = order.index(source), order.index(target)
    way = order[first : last + 1] if first < last else order[last : first + 1][::-1]
    points.update(points.select_dtypes(float).clip(-_FARTHEST, _FARTHEST))
    for here, there in pairwise(way if len(points) else ()):
        step = getattr(frames, f"{here}_to_{there}")
        groups = points.groupby("z" if here == "volume" else "section")
        points = pd.concat([step(key, rows) for key, rows in groups]).sort_index()
    cells = pd.DataFrame(table.rows.values(), table.rows, table.headings, dtype=str)
    others = cells.loc[:, [key not in (*wanted, *FRAMES[target]) for key in keys]]
    return points.reindex(columns=FRAMES[target]).join(others)


def _key(heading: str) -> str:
    return "_".join(word for word in words(heading) if word != "px")


def _column(table: Table, column: int, key: str) -> list[str] | list[float]:
    if key in _NAMES:
        return [cells[column] for cells in table.rows.values()]
    return [table.number(line, column) for line in table.rows]


def _yx(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(rows[["y", "x"]], float)


def _at(rows: pd.DataFrame, points: np.ndarray, **columns: object) -> pd.DataFrame:
    return pd.DataFrame(points, rows.index, ["y", "x"]).assign(**columns)


class _Frames:
    """Each step takes the rows of one section, or of one plane."""

    def __init__(self, project: Project, table: Table, source: str) -> None:
        self._project, self._table, self._source = project, table, source

    @cached_property
    def _montages(self) -> Montages:
        return anchorage_of(self._project).montages

    @cached_property
    def _planned(self) -> dict[str, Mosaic]:
        if not (mosaics := Plan(self._project).mosaics):
            raise SmartEMError(f"{self._project.root}: was imported, so it has no stage positions.")
        return {mosaic.name: mosaic for mosaic in mosaics}

    def _require(self, rows: pd.DataFrame, column: str, known: list[str]) -> None:
        if len(unknown := rows[column][~rows[column].isin(known)]):
            problem = f"there is no {column} '{unknown.iloc[0]}'. Use names such as {known[0]}."
            raise self._table.error(unknown.index[0], problem)

    def _require_near(
        self, frame: str, rows: pd.DataFrame, points: np.ndarray, box: Box, what: str
    ) -> None:
        """Far from the tissue a map means nothing, and the point's unit or frame is a slip."""
        reach = np.multiply(box.shape, 0.5 + _MARGIN_SHARE)
        is_near = (np.abs(points - box.centre) <= reach).all(axis=1)
        if frame == self._source and not is_near.all():
            problem = f"the point lies far outside {what}. Check its unit, and --from."
            raise self._table.error(rows.index[~is_near][0], problem)

    @cached_property
    def _volume_box(self) -> Box:
        """Before the volumes are rendered, the frame tells their size."""
        if (supervoxels := self._project.volume_path("supervoxels")).exists():
            return Volume(supervoxels).box()
        return Box.of(Frame.load(self._project.results / "work" / "frame.json").shape[1:])

    @staticmethod
    def _in_nearest_tile(
        rows: pd.DataFrame,
        points: np.ndarray,
        centres: list[np.ndarray],
        into: Sequence[Callable[[np.ndarray], np.ndarray]],
        names: list[str],
    ) -> pd.DataFrame:
        nearest, placed = KDTree(centres).query(points)[1], np.empty_like(points)
        for number in np.unique(nearest):
            placed[nearest == number] = into[number](points[nearest == number][None])[0]
        return _at(rows, placed, section=rows.section, tile=np.take(names, nearest))

    def stage_to_tile(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        self._require(rows, "section", list(self._planned))
        to_stage, tiles = self._planned[name].to_stage, self._planned[name].tiles
        offsets_m = rows[["x_mm", "y_mm"]].to_numpy() / 1000 - to_stage[:, 2]
        points = np.linalg.solve(to_stage[:, :2], offsets_m.T).T
        corners = np.array([tile.box.lattice(2, 2) for tile in tiles])
        self._require_near("stage", rows, points, Box.around(corners), f"section {name}")
        into = [partial(np.add, -tile.box.origin) for tile in tiles]
        centres, names = [tile.box.centre for tile in tiles], [tile.name for tile in tiles]
        return self._in_nearest_tile(rows, points, centres, into, names)

    def tile_to_stage(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        self._require(rows, "section", list(self._planned))
        origins = {tile.name: tile.box.origin for tile in self._planned[name].tiles}
        self._require(rows, "tile", list(origins))
        frame = Box.of(self._planned[name].tiles[0].box.shape)
        self._require_near("tile", rows, _yx(rows), frame, "its tile")
        points = _yx(rows) + [origins[tile] for tile in rows.tile]
        places_mm = 1000 * apply_affine(self._planned[name].to_stage, points)
        return pd.DataFrame(places_mm, rows.index, ["x_mm", "y_mm"]).assign(section=name)

    def tile_to_section(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        self._require(rows, "section", list(self._montages.mosaics.z))
        tiles = {tile.ref.name: tile for tile in self._montages[name].tiles}
        self._require(rows, "tile", list(tiles))
        for key, own in (groups := rows.groupby("tile")):
            self._require_near("tile", own, _yx(own), Box.of(tiles[key].shape), "its tile")
        return pd.concat(
            _at(own, tiles[key].in_section(_yx(own)), section=name) for key, own in groups
        )

    def section_to_tile(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        self._require(rows, "section", list(self._montages.mosaics.z))
        self._require_near("section", rows, _yx(rows), self._montages[name].box, f"section {name}")
        tiles = self._montages[name].tiles
        centres = [tile.to_section.bounds().centre for tile in tiles]
        into, names = [tile.in_tile for tile in tiles], [tile.ref.name for tile in tiles]
        return self._in_nearest_tile(rows, _yx(rows), centres, into, names)

    def section_to_volume(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        self._require(rows, "section", list(self._montages.mosaics.z))
        self._require_near("section", rows, _yx(rows), self._montages[name].box, f"section {name}")
        points = self._montages.to_section(name).inverse(_yx(rows), _ITERATIONS)
        return _at(rows, points, z=self._montages.mosaics.z[name])

    def volume_to_section(self, z: float, rows: pd.DataFrame) -> pd.DataFrame:
        """A plane with several regions gives each point to the one that it lies deepest in."""
        if not (names := [name for name, own in self._montages.mosaics.z.items() if own == z]):
            raise self._table.error(rows.index[0], f"no section lies at z = {z:g}. Correct it.")
        self._require_near("volume", rows, _yx(rows), self._volume_box, "the volume")
        points = np.array([self._montages.to_section(name)(_yx(rows)) for name in names])
        boxes = [self._montages[name].box for name in names]
        reach = [
            (abs(own - b.centre) / b.shape).max(1) for own, b in zip(points, boxes, strict=True)
        ]
        best = np.argmin(reach, axis=0)
        return _at(rows, points[best, np.arange(len(rows))], section=np.take(names, best))

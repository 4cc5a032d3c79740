"""Tile grids: from S-ROIs to the stage position of every tile."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smartem_lib.config.acquisition import MAX_GRID_SIDE, Wafer
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import value_digest
from smartem_lib.core.geometry import Box, StagePosition, apply_affine
from smartem_lib.readers.srois.sroi import Sroi


@dataclass(frozen=True)
class Tile:
    row: int
    column: int
    box: Box
    """Its planned place in the section frame."""
    position: StagePosition

    @property
    def name(self) -> str:
        return f"r{self.row:03d}_c{self.column:03d}"


@dataclass(frozen=True, eq=False, repr=False)
class Mosaic:
    """One grid of tiles. It covers a section, or its overview, or one of its regions."""

    index: int
    sroi: Sroi
    imaging: Imaging
    step_px: tuple[int, int]
    wanted: np.ndarray
    """(rows, columns), true for the tiles to image."""
    to_stage: np.ndarray
    """The 2 x 3 matrix from section (y, x) to stage (x, y)."""
    region: str | None = None
    centre_nm: tuple[float, ...] = (0, 0)
    """A region's middle, as (y, x) from the overview's."""
    corner_nm: tuple[float, ...] | None = None
    """A region's first pixel, from the overview's."""

    def __repr__(self) -> str:
        return f"Mosaic({self.name!r}, {self.geometry})"

    @property
    def geometry(self) -> str:
        """A digest of where and how it is imaged."""
        corners_nm = [
            [round(axis * 1e9) for axis in self.stage_position(corner)[:2]]
            for corner in self.box.lattice(2, 2).reshape(-1, 2)
        ]
        own_dwell = [self.imaging.effective_dwell_ns] if self.region else []
        parts = [self.index, corners_nm, self.step_px, self.tile_count, *own_dwell]
        return value_digest(parts)[:16]

    @property
    def pixel_nm(self) -> float:
        return self.imaging.pixel_nm

    @property
    def tile_shape(self) -> tuple[int, int]:
        return self.imaging.tile_shape

    @property
    def size_nm(self) -> np.ndarray:
        return np.array(self.box.shape) * self.pixel_nm

    def holds(self, centre_nm: np.ndarray, size_nm: np.ndarray) -> bool:
        """Whether tiles cover all of a rectangle, which is placed from the grid's middle."""
        corners = (centre_nm + (self.size_nm + np.outer([-1, 1], size_nm)) / 2) / self.pixel_nm
        if (corners[0] < -1e-6).any() or (corners[1] > np.add(self.box.shape, 1e-6)).any():
            return False
        ends = np.minimum(corners.clip(0) // self.step_px, np.array(self.wanted.shape) - 1)
        return bool(self.wanted[Box.around(ends).slices].all())

    @property
    def name(self) -> str:
        return self.sroi.name

    @cached_property
    def tile_count(self) -> int:
        return int(self.wanted.sum())

    @property
    def pixels(self) -> int:
        return self.tile_count * math.prod(self.tile_shape)

    @property
    def box(self) -> Box:
        return _grid_box(self.wanted.shape, self.step_px, self.tile_shape)

    def stage_position(self, point: np.ndarray) -> StagePosition:
        x_m, y_m = apply_affine(self.to_stage, point).tolist()
        return self.sroi.position._replace(x_m=x_m, y_m=y_m)

    def section_point(self, position: StagePosition) -> np.ndarray:
        return np.linalg.solve(self.to_stage[:, :2], position[:2] - self.to_stage[:, 2])

    def corners_m(self, box: Box) -> np.ndarray:
        """The stage (x, y) of the corners of a box, in order around it."""
        return apply_affine(self.to_stage, box.lattice(2, 2).reshape(4, 2)[[0, 1, 3, 2]])

    @cached_property
    def tiles(self) -> list[Tile]:
        """In serpentine order: every other row runs backwards."""
        tiles = []
        for row, wanted in enumerate(self.wanted):
            for column in np.flatnonzero(wanted).tolist()[:: -1 if row % 2 else 1]:
                box = Box.of(self.tile_shape, row * self.step_px[0], column * self.step_px[1])
                tiles.append(Tile(row, column, box, self.stage_position(box.centre)))
        return tiles


def _grid_box(grid: tuple[int, ...], step_px: tuple[int, int], tile_shape: tuple[int, int]) -> Box:
    return Box.of(((np.array(grid) - 1) * step_px + tile_shape).tolist())


def lay_out(index: int, sroi: Sroi, wafer: Wafer, imaging: Imaging) -> Mosaic:
    tile_shape, pixel_m = imaging.tile_shape, imaging.pixel_nm * 1e-9
    step_y, step_x = (round(side * (1 - wafer.overlap)) for side in tile_shape)
    step = step_y, step_x
    cos, sin = math.cos(sroi.scan_rotation_rad), math.sin(sroi.scan_rotation_rad)
    # The image's y runs down and the stage's y runs up, so this is a rotation and a flip.
    linear = np.array(wafer.stage_calibration) @ [[sin, cos], [-cos, sin]] * pixel_m
    anchor_m = np.array(sroi.position[:2])
    extent_px = np.array(sroi.extent_m) / pixel_m if sroi.extent_m else None
    if sroi.outline_m:
        corners = np.linalg.solve(linear, np.array(sroi.outline_m).T).T
        extent_px = np.ptp(corners, axis=0)
        anchor_m = linear @ (corners.min(0) + extent_px / 2)
    grid = sroi.grid or wafer.grid_shape
    if extent_px is not None:
        rows, columns = np.maximum(np.ceil((extent_px - tile_shape) / step - 1e-6), 0) + 1
        if max(rows, columns) > MAX_GRID_SIDE:
            raise SmartEMError(
                f"{wafer.sroi}: S-ROI '{sroi.name}' needs {rows:.0f} x {columns:.0f} tiles, "
                f"over the limit of {MAX_GRID_SIDE} a side. Check the unit of its size."
            )
        grid = int(rows), int(columns)
    anchor = _grid_box((1, 1) if sroi.is_first_tile else grid, step, tile_shape).centre
    to_stage = np.column_stack([linear, anchor_m - linear @ anchor])
    wanted = np.broadcast_to(True, grid)
    if sroi.outline_m:
        outline = corners - np.linalg.solve(linear, to_stage[:, 2])
        wanted = _tiles_touching(outline, grid, step, tile_shape)
        if not wanted.any():
            raise SmartEMError(
                f"{wafer.sroi}: the outline of S-ROI '{sroi.name}' crosses itself or has "
                "no area. List its corners in order."
            )
    return Mosaic(index, sroi, imaging, step, wanted, to_stage)


def _tiles_touching(
    outline: np.ndarray, grid: tuple[int, int], step: tuple[int, int], tile_shape: tuple[int, int]
) -> np.ndarray:
    """A row at a time, so that the work does not grow with the area."""
    import shapely

    polygon, wanted = shapely.Polygon(outline), np.zeros(grid, bool)
    if not polygon.is_valid:
        return wanted
    tops, lefts = (np.arange(count) * px - 0.5 for count, px in zip(grid, step, strict=True))
    strips = shapely.box(tops, lefts[0], tops + tile_shape[0], lefts[-1] + tile_shape[1])
    pieces, rows = shapely.get_parts(shapely.intersection(polygon, strips), return_index=True)
    for row, (_, first, _, last) in zip(rows, shapely.bounds(pieces), strict=True):
        wanted[row] |= (lefts <= last) & (lefts + tile_shape[1] >= first)
    return wanted

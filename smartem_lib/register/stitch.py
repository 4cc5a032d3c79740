"""Stitching: match the seams of a section, then place its tiles by mesh relaxation."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.geometry import Box, Warp, neighbouring_pairs
from smartem_lib.core.levels import Levels, measure_levels
from smartem_lib.core.workers import Workers
from smartem_lib.register import engine
from smartem_lib.register.brightness import equalise
from smartem_lib.register.montage import save_montage
from smartem_lib.register.seams import Seam, match_seam
from smartem_lib.store.raw import MosaicRecord, RawStore
from smartem_lib.store.results import Results
from smartem_lib.store.tables import write_table
from smartem_lib.store.tiles import TileRef, tile_refs

Pair = tuple[int, int]

_TILES_PER_TASK = 12
_LATTICE = (17, 17)
_MESH_CELLS = 8
_MIN_MESH_PX = 128
_STIFFNESS = 0.1
_MATCH_NOISE_PX = 0.4
_OUTLIER_PX = 3.0
_MIN_DISAGREEMENT_PX = 12


def stitch_mosaic(
    raw: RawStore, results: Results, mosaic: MosaicRecord, settings: Stitch, workers: Workers
) -> None:
    """Store each tile's place and brightness, and the table of seams."""
    tiles = tile_refs(raw, results, [mosaic])
    boxes = [tile.box for tile in tiles]
    partners: list[dict[int, TileRef]] = [{} for _ in tiles]
    for first, second in neighbouring_pairs(boxes):
        partners[first][second] = tiles[second]
    work = list(zip(range(len(tiles)), tiles, partners, strict=True))
    runs = [work[start : start + _TILES_PER_TASK] for start in range(0, len(work), _TILES_PER_TASK)]
    levels: list[Levels] = []
    seams: dict[Pair, Seam] = {}
    for found in workers.stream(partial(_match_run, settings), runs, f"stitch {mosaic.name}"):
        levels += found[0]
        seams |= found[1]

    warps, matched = place_tiles(boxes, seams, mosaic.pixel_nm)
    overlaps = {pair: seam.levels for pair, seam in seams.items() if seam.levels}
    save_montage(results, mosaic.name, warps, equalise(levels, overlaps, matched))
    table = _seam_table(mosaic, seams, warps, matched)
    write_table(results.work(mosaic.name, "seams.parquet"), table)


def _match_run(
    settings: Stitch, run: Sequence[tuple[int, TileRef, dict[int, TileRef]]]
) -> tuple[list[Levels], dict[Pair, Seam]]:
    image = lru_cache(4)(lambda tile: tile.fused().image)
    levels, seams = [], {}
    for first, tile, partners in run:
        levels.append(measure_levels(image(tile)))
        for second, other in partners.items():
            seams[first, second] = match_seam(
                [image(tile), image(other)], [tile.box, other.box], settings
            )
    return levels, seams


def place_tiles(
    boxes: Sequence[Box], seams: dict[Pair, Seam], pixel_nm: float
) -> tuple[list[Warp], set[Pair]]:
    """Each tile's warp into the section frame, and the seams that decided them.

    Tiles or groups without a match keep their planned place relative to their neighbours.
    """
    seams = {pair: seam for pair, seam in seams.items() if len(seam.first)}
    if not seams:
        return [
            Warp.from_lattice(Box.of(box.shape), box.lattice(*_LATTICE)) for box in boxes
        ], set()
    corners = np.array([(box.left, box.top, box.right, box.bottom) for box in boxes])
    stitcher = engine.Stitcher([""] * len(boxes), corners, root_dir=".", resolution=pixel_nm)
    stitcher.matches = {
        p: (s.first[:, ::-1], s.second[:, ::-1], s.confidence) for p, s in seams.items()
    }
    mesh_px = max(min(boxes[0].shape) / _MESH_CELLS, _MIN_MESH_PX)
    stitcher.initialize_meshes(mesh_px, border_width=0.5)
    disagreement_px = max(0.02 * min(boxes[0].shape), _MIN_DISAGREEMENT_PX)
    stitcher.optimize_translation(target_gear=engine.FIXED, residue_threshold=disagreement_px)
    warps = _warps(stitcher, boxes)
    # FEABAS drops a seam that contradicts the others, which leaves it far from closed.
    matched = {p for p, s in seams.items() if np.median(_residuals(s, p, warps)) <= disagreement_px}
    # Bending tiles to fit mere noise would add up to errors of pixels across a large grid.
    if (
        matched
        and np.median(np.concatenate([_residuals(seams[p], p, warps) for p in matched]))
        > _MATCH_NOISE_PX
    ):
        stitcher.optimize_elastic(
            target_gear=engine.MOVING,
            residue_mode="huber",
            residue_len=_OUTLIER_PX,
            stiffness_lambda=_STIFFNESS,
            **engine.SOLVER,
        )
        stitcher.normalize_coordinates(rotation_threshold=0)
        warps = _warps(stitcher, boxes)
    return warps, matched


def _warps(stitcher: Any, boxes: Sequence[Box]) -> list[Warp]:
    stitcher.connect_isolated_subsystem()
    frames = [Box.of(box.shape) for box in boxes]
    lattices = np.array(
        [
            engine.interpolate_between(
                engine.vertices(mesh, engine.INITIAL),
                engine.vertices(mesh, engine.MOVING),
                frame.lattice(*_LATTICE),
            )
            for mesh, frame in zip(stitcher.meshes, frames, strict=True)
        ]
    )
    lattices += np.mean([box.centre for box in boxes], axis=0) - lattices.mean((0, 1, 2))
    return [
        Warp.from_lattice(frame, lattice) for frame, lattice in zip(frames, lattices, strict=True)
    ]


def _residuals(seam: Seam, pair: Pair, warps: Sequence[Warp]) -> np.ndarray:
    return np.asarray(
        np.linalg.norm(warps[pair[0]](seam.first) - warps[pair[1]](seam.second), axis=1)
    )


def _seam_table(
    mosaic: MosaicRecord, seams: dict[Pair, Seam], warps: Sequence[Warp], matched: set[Pair]
) -> pd.DataFrame:
    rows = []
    for pair, seam in seams.items():
        first, second = (mosaic.tiles[index] for index in pair)
        residual_px = np.median(_residuals(seam, pair, warps)) if pair in matched else np.nan
        place = first.box.intersect(second.box).centre
        rows.append(
            (
                mosaic.name,
                first.name,
                second.name,
                pair in matched,
                len(seam.first),
                residual_px,
                *place,
            )
        )
    types = {
        **dict.fromkeys(("section", "tile_a", "tile_b"), "str"),
        "matched": "bool",
        "matches": "int64",
        **dict.fromkeys(("residual_px", "y_px", "x_px"), "float64"),
    }
    return pd.DataFrame(rows, columns=list(types)).astype(types)

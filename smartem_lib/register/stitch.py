"""Stitching: match the seams of a section, then place its tiles by mesh relaxation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.blank import Blank
from smartem_lib.core.flaws import Shading
from smartem_lib.core.geometry import Box, Warp, neighbouring_pairs
from smartem_lib.core.levels import STANDARD, Levels, binned, measure_levels
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.register import engine
from smartem_lib.register.brightness import equalise
from smartem_lib.register.flaws import (
    find_distortion,
    find_shading,
    is_undistorted,
    undistorted,
    unshaded,
)
from smartem_lib.register.montage import save_montage, scan_frames
from smartem_lib.register.quality import unstitched
from smartem_lib.register.seams import Seam, match_seam, study_seam
from smartem_lib.register.shading import Cells
from smartem_lib.store.arrays import SUFFIX
from smartem_lib.store.inventory import building
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.tiles import Mosaics, TileRef

Pair = tuple[int, int]
Brightness = tuple[Levels | None, Cells]
Patch = list[tuple[int, TileRef, dict[int, TileRef]]]
"""Tiles, each with its number and with those of its neighbours that come after it."""

_TASK_SIDE_TILES = 6
_TRIAL_PATCHES = 2  # They hold about as many seams as a distortion is ever fitted to.
_LOOK_BINNING = 4
_LOOK_CELLS = (8, 8)
_LATTICE = (17, 17)
_MESH_CELLS = 8
_MIN_MESH_PX = 128
_STIFFNESS = 0.1
_MATCH_NOISE_PX = 0.4
_OUTLIER_PX = 3.0
_MIN_DISAGREEMENT_PX = 12


def stitch_mosaics(mosaics: Mosaics, settings: Stitch, out: Path, workers: Workers) -> pd.DataFrame:
    """Store each tile's place and brightness in `out`, and return the table of seams."""
    with building(out, workers) as folder:
        seams = [
            _stitch(each, mosaics.tiles(each), settings, folder / f"{each.name}{SUFFIX}", workers)
            for each in mosaics
        ]
    return pd.concat(seams, ignore_index=True)


def _stitch(
    mosaic: MosaicRecord, tiles: Sequence[TileRef], settings: Stitch, out: Path, workers: Workers
) -> pd.DataFrame:
    boxes = [tile.box for tile in tiles]
    looks_by_tile: dict[int, Brightness] = {}
    seams: dict[Pair, Seam] = {}
    patches = _patches(tiles)
    # Slivers serve only to undo a distortion. If the middle shows none, the rest is spared them.
    for some in (patches[:_TRIAL_PATCHES], patches[_TRIAL_PATCHES:]):
        if some and is_undistorted(mosaic, seams):
            settings = settings.model_copy(update={"remove_distortion": False})
        for own_looks, own_seams in workers.map(
            partial(_match_patch, settings), some, f"stitch {mosaic.name}"
        ):
            looks_by_tile |= own_looks
            seams |= own_seams
    looks = [looks_by_tile[number] for number in range(len(tiles))]
    seams = dict(sorted(seams.items()))

    frames = scan_frames(mosaic)
    distortion = find_distortion(mosaic, seams) if settings.remove_distortion else None
    if distortion:
        log.info("%s: a distortion of the scan is taken out.", mosaic.name)
        seams = {p: undistorted(s, distortion, [frames[n] for n in p]) for p, s in seams.items()}
    warps, matched = place_tiles(boxes, seams, mosaic.pixel_nm)
    table = _seam_table(mosaic, seams, warps, matched)
    for count in unstitched(table, settings.min_matched_share).values():
        log.warning(
            "%s: only %s seams with tissue match, so its tiles lie at their stage positions.",
            mosaic.name,
            count,
        )
        warps, distortion = place_tiles(boxes, {}, mosaic.pixel_nm)[0], None
    shading, brightness = _brightness(mosaic, looks, seams, matched, settings.remove_shading)
    save_montage(out, warps, brightness, shading, distortion)
    return table


def _patches(tiles: Sequence[TileRef]) -> list[Patch]:
    """Squares of tiles, from the middle of the section outward."""
    boxes = [tile.box for tile in tiles]
    partners: list[dict[int, TileRef]] = [{} for _ in tiles]
    for first, second in neighbouring_pairs(boxes):
        partners[first][second] = tiles[second]
    patches: dict[tuple[int, ...], Patch] = {}
    corner, side_px = np.min(boxes, axis=0)[:2], _TASK_SIDE_TILES * np.array(boxes[0].shape)
    for number, tile in enumerate(tiles):
        patch = patches.setdefault(tuple((tile.box.origin - corner) // side_px), [])
        patch.append((number, tile, partners[number]))
    middle = np.mean(list(patches), axis=0)
    return [patches[place] for place in sorted(patches, key=lambda at: math.dist(at, middle))]


def _brightness(
    mosaic: MosaicRecord,
    looks: Sequence[Brightness],
    seams: dict[Pair, Seam],
    matched: set[Pair],
    remove_shading: bool,
) -> tuple[Shading | None, np.ndarray]:
    """A tile without tissue has no levels of its own, and takes the usual ones."""
    known = [own for own, _ in looks if own] or [STANDARD]
    usual = Levels(*np.median(known, axis=0).tolist())
    levels, cells = [own or usual for own, _ in looks], [own for _, own in looks]
    overlaps = {pair: seam.levels for pair, seam in seams.items() if seam.levels}
    sure = {pair: seams[pair] for pair in sorted(matched)}
    shading = find_shading(mosaic, sure, cells, usual.contrast) if remove_shading else None
    if shading:
        log.info("%s: shading is taken out.", mosaic.name)
        frames = scan_frames(mosaic)
        levels = [unshaded(levels[n], cells[n], shading, frames[n]) for n in range(len(levels))]
        overlaps = {
            (a, b): (
                unshaded(seam.levels[0], seam.cells[0], shading, frames[a]),
                unshaded(seam.levels[1], seam.cells[1], shading, frames[b]),
            )
            for (a, b), seam in seams.items()
            if seam.levels and seam.cells
        }
    # Resin has a brightness to compare, but no contrast.
    return shading, equalise(levels, overlaps, {pair for pair in matched if seams[pair].cells})


def _look(image: np.ndarray) -> Brightness:
    coarse = binned(image, _LOOK_BINNING)
    cells = Cells.of(coarse, _LOOK_CELLS, np.zeros(2))
    levels = measure_levels(image) if np.isfinite(coarse).any() else None
    return levels, cells._replace(places=(cells.places + 0.5) * _LOOK_BINNING - 0.5)


def _images(tile: TileRef) -> tuple[np.ndarray, np.ndarray | None]:
    """Its tissue, and the same with its resin if it has any."""
    scans = tile.scans()
    image, blank = tile.dark(scans.fuse().image), tile.blank(scans)
    with_resin = None if blank.resin is None else Blank(blank.padding).only_tissue(image)
    return blank.only_tissue(image), with_resin


def _match_patch(settings: Stitch, patch: Patch) -> tuple[dict[int, Brightness], dict[Pair, Seam]]:
    """Neighbours within the patch are kept until their own turn."""
    kept: dict[int, Any] = dict.fromkeys(number for number, _, _ in patch)
    looks, seams = {}, {}
    for first, tile, partners in patch:
        ours = kept.pop(first) or _images(tile)
        looks[first] = _look(ours[0])
        for second, other in partners.items():
            theirs = kept.get(second) or _images(other)
            if second in kept:
                kept[second] = theirs
            both, boxes = (ours, theirs), [tile.box, other.box]
            seam = study_seam([own for own, _ in both], boxes, settings, tile.pixel_nm)
            if not len(seam.first) and any(resin is not None for _, resin in both):
                # Where there is no tissue, scratches in the resin may still place a tile.
                wider = [own if resin is None else resin for own, resin in both]
                bare = match_seam(wider, boxes, settings)
                seam = replace(bare, cells=None, has_tissue=seam.has_tissue)
            seams[first, second] = seam
    return looks, seams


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
                seam.has_tissue,
            )
        )
    types = {
        **dict.fromkeys(("section", "tile_a", "tile_b"), "str"),
        "matched": "bool",
        "matches": "int64",
        **dict.fromkeys(("residual_px", "y_px", "x_px"), "float64"),
        "has_tissue": "bool",
    }
    return pd.DataFrame(rows, columns=list(types)).astype(types)

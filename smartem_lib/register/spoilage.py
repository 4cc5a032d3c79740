"""Where a section lacks what its neighbours show. Each measure is judged by its own spread."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.levels import STANDARD, binned
from smartem_lib.core.workers import Workers
from smartem_lib.register.likeness import detail, spread_of
from smartem_lib.register.thumbnail import Thumbnail

CELL_PX = 4
"""Of the thumbnail. Sizes below are in these cells, which are about 70 nm wide."""

_BLOCK_PX = 1024
_HALO_PX = 64
_NEAR_CELLS = 1.5
_WIDE_CELLS = 4.5
_SPREADS = 6
# Sections that are nearly the same have next to no spread. So it takes at least half the detail,
# or a grey that is off by 1.5 times the contrast.
_LEAST_FAINTNESS = 0.7
_LEAST_ODDNESS = 1.5 * STANDARD.contrast
_LEAST_DETAIL = 0.2
_CLOSING_CELLS = 6
_MARGIN_CELLS = 2
_LEAST_ISLAND_CELLS = 200


class Neighbour(NamedTuple):
    thumbnail: Thumbnail
    warp: Warp
    """From the judged section's thumbnail to this one."""


class Maps(NamedTuple):
    """For each cell. `usual_` is the same of the neighbours, or NaN where they do not reach."""

    detail: np.ndarray
    usual_detail: np.ndarray
    grey: np.ndarray
    usual_grey: np.ndarray
    agreement: np.ndarray
    """Its correlation with the neighbour that it is most like."""
    usual_agreement: np.ndarray
    """The same between two of the neighbours."""
    least_agreement: np.ndarray
    """With the one that it is least like."""


def measure(own: Thumbnail, neighbours: Sequence[Neighbour], workers: Workers) -> Maps:
    cells = Box.of([side // CELL_PX for side in own.box.shape])
    blocks = list(cells.blocks(_BLOCK_PX // CELL_PX))
    maps = np.empty((len(Maps._fields), *cells.shape), np.float32)
    tasks = []
    for block in blocks:
        area = Box(*(edge * CELL_PX for edge in block)).grow(_HALO_PX)
        tasks.append((area, [n._replace(warp=n.warp.cropped(area.grow(64))) for n in neighbours]))
    for block, part in zip(
        blocks, workers.stream(partial(_measure, own), tasks, "judge"), strict=True
    ):
        maps[:, *block.slices] = part
    return Maps(*maps)


def _around(values: np.ndarray, valid: np.ndarray, sigma: float) -> np.ndarray:
    """For each cell, the mean of the valid pixels near it."""
    share = binned(valid, CELL_PX)
    total, weight = (
        cv2.GaussianBlur(cells, (0, 0), sigma) for cells in (binned(values * valid, CELL_PX), share)
    )
    return np.where((share > 0.5) & (weight > 0.4), total / np.maximum(weight, 0.4), np.nan)


def _upper_median(maps: Sequence[np.ndarray]) -> np.ndarray:
    ranked = np.sort(maps, axis=0)
    return np.take_along_axis(ranked, np.isfinite(ranked).sum(0, keepdims=True) // 2, 0)[0]


def _measure(own: Thumbnail, task: tuple[Box, Sequence[Neighbour]]) -> np.ndarray:
    area, neighbours = task
    views = [own.window(area, 0, lambda points: points)]
    views += [each.thumbnail.window(area, 0, each.warp) for each in neighbours]
    bands = [(detail(image, valid, 1.2), valid) for image, valid in views]
    details = [np.sqrt(_around(band**2, valid, _NEAR_CELLS)) for band, valid in bands]
    greys = [_around(image, valid, _NEAR_CELLS) for image, valid in views]
    # So that the rim of a flake cannot outweigh the tissue around it.
    bands = [(np.sign(band) * np.sqrt(np.abs(band)), valid) for band, valid in bands]

    def agreement(first: int, second: int) -> np.ndarray:
        (a, valid_a), (b, valid_b) = bands[first], bands[second]
        sums = [_around(each, valid_a & valid_b, _WIDE_CELLS) for each in (a * b, a * a, b * b)]
        return np.asarray(sums[0] / np.sqrt(sums[1] * sums[2] + 1e-9))

    nothing, others = np.full_like(greys[0], np.nan), range(1, len(views))
    agreements = [nothing, *(agreement(0, other) for other in others)]
    maps = Maps(
        details[0],
        _upper_median([*details[1:], nothing]),
        greys[0],
        _upper_median([*greys[1:], nothing]),
        np.fmax.reduce(agreements),
        np.fmax.reduce([nothing, *(agreement(*pair) for pair in combinations(others, 2))]),
        np.fmin.reduce(agreements),
    )
    halo = _HALO_PX // CELL_PX
    return np.array(maps, np.float32)[:, halo:-halo, halo:-halo]


def spoiled_parts(maps: Maps, tiles: Sequence[Box]) -> dict[str, np.ndarray]:
    """Masks by cause. `tiles` are in cells, and are given if the section has several."""
    parts = {"empty": _lost(maps, tiles)}
    if not np.isfinite(maps.agreement).any():
        return parts
    gain = np.log((maps.detail + _LEAST_DETAIL) / (maps.usual_detail + _LEAST_DETAIL))
    is_sure = _surely_sound(maps.least_agreement, gain)
    faintness = (level := np.nanmedian(gain[is_sure])) - gain
    grey = (maps.grey - np.nanmedian(maps.grey[is_sure])) / np.exp(level)
    excess = grey - maps.usual_grey - np.nanmedian((grey - maps.usual_grey)[is_sure])
    # Beside a spoiled section a sound one differs too, but its own greys are ordinary.
    oddness = np.where(excess * grey > 0, np.minimum(np.abs(excess), np.abs(grey)), 0)
    faint = faintness / max(_SPREADS * spread_of(faintness[is_sure]), _LEAST_FAINTNESS)
    odd = oddness / max(_SPREADS * spread_of(excess[is_sure]), _LEAST_ODDNESS)
    seeds = _larger(faint > 1, 80) | _larger(odd > 1, 30) | _larger((faint > 1) & (odd > 0.8), 16)
    cores = ndimage.binary_propagation(seeds, mask=(faint > 0.8) | (odd > 1))
    rims = ndimage.binary_dilation(cores, iterations=3, mask=(faint > 0.4) | (odd > 0.5))
    pieces, count = ndimage.label(rims)
    shades = np.r_[0, ndimage.mean(odd * np.sign(grey), pieces, range(1, count + 1))][pieces]
    parts |= {
        "dirt": shades < -0.8,
        "charging": shades > 0.8,
        "blur": (np.abs(shades) <= 0.8) & (pieces > 0),
    }
    usual = np.nanpercentile(maps.agreement, 75)
    is_known = ndimage.binary_dilation(pieces > 0, iterations=round(2 * _WIDE_CELLS))
    is_unlike = (maps.agreement < 0.25 * usual) & (maps.usual_agreement > 0.5 * usual) & ~is_known
    unlike = ndimage.binary_propagation(_larger(is_unlike, 150), mask=maps.agreement < 0.5 * usual)
    return {cause: _whole(mask) for cause, mask in (parts | {"damage": unlike}).items()}


def _surely_sound(agreement: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Dirt upsets the section's own levels, so they are taken where it agrees with all neighbours.

    Blurred tissue agrees too, and may be most of the section. So the detail must be there as well.
    """
    sharpest = np.nanpercentile(gain[agreement >= np.nanpercentile(agreement, 75)], 90)
    of_sharp = np.where(gain > sharpest - _LEAST_FAINTNESS, agreement, np.nan)
    return np.asarray(of_sharp >= np.nanpercentile(of_sharp, 75))


def _larger(mask: np.ndarray, least_cells: int) -> np.ndarray:
    pieces, _ = ndimage.label(mask)
    return np.asarray(mask & (np.bincount(pieces.ravel()) >= least_cells)[pieces])


def _lost(maps: Maps, tiles: Sequence[Box]) -> np.ndarray:
    """Blank where the neighbours have tissue. Along the edge, only a whole tile counts."""
    is_blank = np.isnan(maps.grey)
    is_lost = is_blank & np.isfinite(maps.usual_grey)
    lost = _larger(is_lost & ndimage.binary_fill_holes(~is_blank), 80)
    for tile in tiles:
        middle = tile.grow(-min(tile.shape) // 4)
        if middle.area and is_lost[middle.slices].mean() > 0.9:
            lost[tile.slices] |= is_blank[tile.slices]
    return lost


def _whole(mask: np.ndarray) -> np.ndarray:
    """Without gaps, and with the margin in which a network is misled."""
    if not mask.any():
        return mask
    closing, margin = (
        cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)
        for radius in (_CLOSING_CELLS, _MARGIN_CELLS)
    )
    padded = np.pad(mask, _CLOSING_CELLS).view(np.uint8)
    inside = slice(_CLOSING_CELLS, -_CLOSING_CELLS)
    closed = cv2.morphologyEx(padded, cv2.MORPH_CLOSE, closing)[inside, inside] > 0
    filled = ndimage.binary_fill_holes(closed) & ~_larger(~closed, _LEAST_ISLAND_CELLS)
    return np.asarray(cv2.dilate(filled.view(np.uint8), margin) > 0)

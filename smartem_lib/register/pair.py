"""Matching two sections: a search over all rotations, then block matching from coarse to fine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from smartem_lib.core.geometry import (
    UNCHANGED,
    Box,
    Warp,
    apply_affine,
    fit_affine,
    fit_turned,
    rotation,
)
from smartem_lib.core.resample import PointMap
from smartem_lib.core.workers import Workers
from smartem_lib.register.filters import band_pass
from smartem_lib.register.search import Leeway, WideSearch
from smartem_lib.register.thumbnail import Thumbnail

_SIGMA_PX = 1.5
_THUMBNAIL_PX = 256
_ANGLES_DEG = sorted(range(-180, 180, 3), key=abs)
_SURE_CONFIDENCE = 0.45
_BLOCK_PX = 96
_BLOCKS_PER_TASK_SIDE = 12
_MIN_TISSUE_SHARE = 0.4
_MIN_MATCHES = 3
_MIN_MATCHED_SHARE = 0.15
_NEIGHBOURS = 9
_MIN_OUTLIER_PX = 3


class Matches(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    confidence: np.ndarray

    def where(self, kept: np.ndarray) -> "Matches":
        return Matches(*(column[kept] for column in self))

    def reversed(self) -> "Matches":
        return Matches(self.second, self.first, self.confidence)


def pooled(parts: list[Matches]) -> Matches:
    empty = Matches(np.empty((0, 2)), np.empty((0, 2)), np.empty(0))
    return Matches(*map(np.concatenate, zip(empty, *parts, strict=True)))


@dataclass(frozen=True)
class PairMatcher:
    first: Thumbnail
    second: Thumbnail
    spacing_px: int
    min_confidence: float
    leeway: Leeway = field(default_factory=Leeway)

    @property
    def top(self) -> int:
        """The level at which the whole section is searched."""
        return max(math.ceil(math.log2(max(self.first.box.shape) / _THUMBNAIL_PX)), 0)

    def match(self, workers: Workers, label: str) -> Matches:
        """Empty if the sections cannot be matched."""
        for affine, level in self.guesses():
            if matches := self.refine(affine, level, self.top, workers, label):
                return matches
        return pooled([])

    def guesses(self) -> Iterator[tuple[np.ndarray, int]]:
        """Maps from the first to the second, each with its level. The cheap ones come first."""
        # A large section can be featureless as a thumbnail; then its middle is tried closer up.
        for level in range(self.top, -1, -1)[:4]:
            if any(self.leeway):
                confidence, unturned = self._search(level, [0])
                search = WideSearch(self.first, self.second, level)
                is_sure = confidence > _SURE_CONFIDENCE
                if is_sure and not (self.leeway.stretch and search.shows_stretch(unturned)):
                    yield unturned, level
                if (affine := search.best(unturned, self.leeway)) is not None:
                    yield affine, level
            confidence, rigid = self._search(level, _ANGLES_DEG)
            if confidence > self.min_confidence:
                yield rigid, level

    def _search(self, level: int, angles_deg: Sequence[int]) -> tuple[float, np.ndarray]:
        centres = self.first.centre(), self.second.centre()
        box = Box.of(
            (_THUMBNAIL_PX,) * 2,
            *(centres[0] // 2**level - _THUMBNAIL_PX // 2).astype(int).tolist(),
        )
        reference = filtered(self.first, box, level, lambda points: points)

        def trial(angle_deg: float) -> tuple[float, np.ndarray]:
            turn = rotation(math.radians(angle_deg))
            affine = np.column_stack([turn, centres[1] - turn @ centres[0]])
            turned = filtered(self.second, box, level, partial(apply_affine, affine))
            shifts, confidence = _match_blocks(reference[None], turned[None])
            affine[:, 2] += turn @ shifts[0] * 2**level
            return float(confidence[0]), affine

        best = trial(angles_deg[0])
        for angle_deg in angles_deg[1:]:
            if best[0] > _SURE_CONFIDENCE:
                break
            best = max(best, trial(angle_deg), key=lambda outcome: outcome[0])
        return best

    def refine(
        self,
        affine: np.ndarray,
        start: int,
        top: int,
        workers: Workers,
        label: str,
        finest: int = 0,
    ) -> Matches | None:
        warp, linear = Warp.from_affine(affine, self.first.box), affine[:, :2]
        for level in [start, *range(max(start, top - 1), finest - 1, -1)]:
            spacing = min(self.spacing_px, _BLOCK_PX) if level else self.spacing_px
            shape = np.array(self.first.box.shape) >> level
            block_px = int(min(_BLOCK_PX, shape.min() // 2))
            counts = np.maximum(np.ceil((shape - block_px) / spacing).astype(int) + 1, 3)
            corners = Box.of((shape - block_px + 1).tolist()).lattice(*counts).astype(int)
            tasks = [
                corners[part.slices].reshape(-1, 2)
                for part in Box.of(corners.shape[:2]).blocks(_BLOCKS_PER_TASK_SIDE)
            ]
            tried = pooled(
                workers.map(partial(self._match_at, warp, level, block_px), tasks, label)
            )
            sure = tried.where(tried.confidence > self.min_confidence)
            matches = _consistent(sure, 2**level, linear)
            if len(matches.first) < max(_MIN_MATCHES, _MIN_MATCHED_SHARE * len(tried.first)):
                return None
            warp = smooth_warp(matches, self.first.box, spacing * 2**level, linear)
        return matches

    def _match_at(self, warp: Warp, level: int, block_px: int, corners: np.ndarray) -> Matches:
        area = Box.around(np.concatenate([corners, corners + block_px])).grow(8)
        images = (
            filtered(self.first, area, level, lambda p: p),
            filtered(self.second, area, level, warp),
        )
        tissue = (images[0] != 0) & (images[1] != 0)
        blocks = [Box.of((block_px,) * 2, *corner) for corner in corners.tolist()]
        blocks = [
            block for block in blocks if tissue[block.within(area)].mean() > _MIN_TISSUE_SHARE
        ]
        if not blocks:
            return pooled([])
        shifts, confidence = _match_blocks(
            *(np.array([im[b.within(area)] for b in blocks]) for im in images)
        )
        centres = np.array([np.argwhere(tissue[b.within(area)]).mean(0) + b.origin for b in blocks])
        first, second = ((centres + sign * shifts / 2 + 0.5) * 2**level - 0.5 for sign in (-1, 1))
        return Matches(first, warp(second), confidence)


def _match_blocks(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from smartem_lib.register import engine  # Slow to import, and judging never needs it.

    return engine.match_blocks(first, second)


def filtered(thumbnail: Thumbnail, box: Box, level: int, mapping: PointMap) -> np.ndarray:
    image, valid = thumbnail.window(box, level, mapping)
    return band_pass(image, _SIGMA_PX, valid)


def _consistent(matches: Matches, pixel: int, linear: np.ndarray) -> Matches:
    """Drop matches that disagree with those around them."""
    for _ in range(2):
        if len(matches.first) < _MIN_MATCHES:
            break
        moves = matches.second - apply_affine(
            fit_turned(matches.first, matches.second, linear), matches.first
        )
        _, around = scipy.spatial.KDTree(matches.first).query(
            matches.first, min(_NEIGHBOURS, len(moves))
        )
        deviation = np.linalg.norm(moves - np.median(moves[around], axis=1), axis=1)
        limit = np.clip(4 * np.median(deviation), _MIN_OUTLIER_PX * pixel, _BLOCK_PX / 8 * pixel)
        matches = matches.where(deviation < limit)
    return matches


def smooth_warp(matches: Matches, box: Box, spacing: int, linear: np.ndarray = UNCHANGED) -> Warp:
    """With few matches, its affine part is just `linear`, turned and shifted."""
    fit = fit_affine if len(matches.first) > 2 * _NEIGHBOURS else partial(fit_turned, linear=linear)
    affine = fit(matches.first, matches.second)
    moves = matches.second - apply_affine(affine, matches.first)
    spanned, lattice = box.padded_lattice(spacing)
    distance, around = scipy.spatial.KDTree(matches.first).query(
        lattice, min(_NEIGHBOURS, len(moves))
    )
    weight = matches.confidence[around] / (1 + (distance / spacing) ** 2) ** 2
    return Warp(
        affine, spanned, (weight[..., None] * moves[around]).sum(2) / weight.sum(2)[..., None]
    )

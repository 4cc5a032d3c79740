"""Estimating the distortion of the scan that a section's tiles share, from their overlaps."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, product

import cv2
import numpy as np

from smartem_lib.core.flaws import DISTORTION_GROUPS, Distortion, distortion_terms
from smartem_lib.core.geometry import Box

_SLIVER_PX = (4, 96)
_SLIVERS_ALONG = 5
_SLIVERS_ACROSS = 6
_REACH_PX = 14
_SMOOTHING_PX = 0.8
_MIN_CORRELATION = 0.35
_MOST_SEAMS = 200
_MIN_SEAMS = 2
_FOLDS = 4
_RESTRAINT = 0.3
_RIDGE = 1e-3
_ROBUST_ROUNDS = 4
_OUTLIER_PX = 0.6
_LEAST_GAIN = 0.75
_LEAST_MOVE_PX = 0.7

PointPairs = tuple[np.ndarray, np.ndarray]


def match_slivers(first: np.ndarray, second: np.ndarray, step: np.ndarray) -> PointPairs:
    """Thin slices along a seam, which show what changes across it.

    Pixel p of `second` lies at about p + `step` in `first`. Each tile gives the slices near its own
    edge, which lie well inside the other.
    """
    if abs(step[0]) / first.shape[0] < abs(step[1]) / first.shape[1]:
        ours, theirs = match_slivers(first.T, second.T, step[::-1])
        return ours[:, ::-1], theirs[:, ::-1]
    own, found = _slivers_in(first, second, -step)
    others, found_others = _slivers_in(second, first, step)
    return np.concatenate([own, found_others]), np.concatenate([found, others])


def _slivers_in(own: np.ndarray, other: np.ndarray, step: np.ndarray) -> PointPairs:
    start, end = np.maximum(-step, 0), np.minimum(own.shape, other.shape - step)
    depth, length = end - start
    size = np.array([_SLIVER_PX[0], min(_SLIVER_PX[1], length - 2 * _REACH_PX)])
    pairs = []
    if depth >= 3 * size[0] and size[1] >= _SLIVER_PX[1] / 3:
        # Closer together toward the edge, where a drag changes fastest.
        inward = np.unique(
            (np.linspace(0, 1, _SLIVERS_ACROSS) ** 1.7 * (depth - size[0]) * 0.55).astype(int)
        )
        tops = inward if step[0] > 0 else end[0] - size[0] - inward
        count = min(_SLIVERS_ALONG, 2 * length // size[1] - 1)
        lefts = np.linspace(start[1] + _REACH_PX, end[1] - _REACH_PX - size[1], count).astype(int)
        for corner in map(np.array, product(tops, lefts)):
            low = np.maximum(corner + step - _REACH_PX, 0)
            high = corner + step + size + _REACH_PX
            sliver = own[corner[0] : corner[0] + size[0], corner[1] : corner[1] + size[1]]
            if (at := _locate(sliver, other[low[0] : high[0], low[1] : high[1]])) is not None:
                pairs.append([corner + (size - 1) / 2, low + at + (size - 1) / 2])
    ours, theirs = np.reshape(pairs, (-1, 2, 2)).swapaxes(0, 1)
    return ours, theirs


def _locate(sliver: np.ndarray, area: np.ndarray) -> np.ndarray | None:
    if (np.array(area.shape) < np.add(sliver.shape, 2)).any() or np.isnan(
        sliver.min() + area.min()
    ):
        return None
    level = np.float32(sliver.mean())
    scores = cv2.matchTemplate(area - level, sliver - level, cv2.TM_CCOEFF_NORMED)
    smooth = cv2.GaussianBlur(scores, (0, 0), _SMOOTHING_PX)
    y, x = np.unravel_index(smooth.argmax(), smooth.shape)
    if scores[y, x] < _MIN_CORRELATION or not (
        0 < y < len(scores) - 1 and 0 < x < scores.shape[1] - 1
    ):
        return None
    lines = smooth[y - 1 : y + 2, x], smooth[y, x - 1 : x + 2]
    return np.add((y, x), [(a - c) / (2 * (a - 2 * b + c) - 1e-9) for a, b, c in lines])


def estimate_distortion(
    slivers: Sequence[PointPairs], places: Sequence[PointPairs]
) -> Distortion | None:
    """For each seam, its matched points in the two tiles, and their places in the frame.

    Each kind of term is kept only if it helps to close seams that it was not fitted to.
    """
    seams = [
        (distortion_terms(here) - distortion_terms(there), second - first)
        for (first, second), (here, there) in zip(slivers, places, strict=True)
        if len(first) > _SLIVERS_ACROSS
    ]
    seams = seams[:: len(seams) // _MOST_SEAMS + 1]
    if len(seams) < _MIN_SEAMS:
        return None
    best, least = None, _misfit(seams, np.zeros((len(DISTORTION_GROUPS), 2)))
    for count in (1, 2, 3):
        choices = [np.isin(DISTORTION_GROUPS, kinds) for kinds in combinations(range(3), count)]
        misfits = [_held_out_misfit(seams, used) for used in choices]
        if min(misfits) < _LEAST_GAIN * least:
            best, least = choices[int(np.argmin(misfits))], min(misfits)
    if best is None:
        return None
    weights = _fit(seams, best)
    largest_px = max(np.ptp(terms @ weights, axis=0).max() for terms, _ in seams)
    return Distortion(tuple(map(tuple, weights.tolist()))) if largest_px > _LEAST_MOVE_PX else None


def _held_out_misfit(seams: Sequence[PointPairs], used: np.ndarray) -> float:
    """The folds are drawn at random, because every other seam may run the same way."""
    fold_of = np.random.default_rng(0).permutation(len(seams)) % _FOLDS
    total = 0.0
    for fold in np.unique(fold_of):
        held, rest = (
            [s for s, f in zip(seams, fold_of, strict=True) if (f == fold) == side]
            for side in (True, False)
        )
        total += _misfit(held, _fit(rest, used)) * len(held)
    return total / len(seams)


def _misfit(seams: Sequence[PointPairs], weights: np.ndarray) -> float:
    """The mean over seams of a robust measure of their gaps, after the best shift of each."""
    gaps = (moves - terms @ weights for terms, moves in seams)
    lengths = (np.linalg.norm(gap - np.median(gap, axis=0), axis=1) for gap in gaps)
    return float(np.mean([np.log1p((own / _OUTLIER_PX) ** 2).mean() for own in lengths]))


@cache
def _restraint() -> np.ndarray:
    """The cost of moving the frame's pixels at all, so that they stay put where no seam tells."""
    places = Box.of((2, 2)).lattice(100, 100).reshape(-1, 2)
    moments = np.cov(distortion_terms(places).T)
    return np.asarray(_RESTRAINT * moments + _RIDGE * np.eye(len(moments)))


def _fit(seams: Sequence[PointPairs], used: np.ndarray) -> np.ndarray:
    rows = np.concatenate([np.column_stack([terms[:, used], moves]) for terms, moves in seams])
    seam = np.repeat(np.arange(len(seams)), [len(moves) for _, moves in seams])
    starts, trust = np.flatnonzero(np.diff(seam, prepend=-1)), np.ones((len(rows), 1))
    weights, restraint = np.zeros((len(used), 2)), len(seams) * _restraint()[np.ix_(used, used)]
    for _ in range(_ROBUST_ROUNDS):
        centred = (
            rows - (np.add.reduceat(rows * trust, starts) / np.add.reduceat(trust, starts))[seam]
        )
        terms, moves = centred[:, :-2], centred[:, -2:]
        normal = terms.T @ (terms * trust) + restraint * trust.mean()
        weights[used] = np.linalg.solve(normal, terms.T @ (moves * trust))
        gaps = np.linalg.norm(moves - terms @ weights[used], axis=1, keepdims=True)
        trust = 1 / (1 + (gaps / _OUTLIER_PX) ** 2)
    return weights

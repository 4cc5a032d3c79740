"""The wide search between two sections: at any angle and magnification, and mirrored."""

import math
from collections.abc import Iterator, Sequence
from heapq import nlargest
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np

from smartem_lib.core.geometry import Box, rotation
from smartem_lib.register.filters import band_pass
from smartem_lib.register.thumbnail import Thumbnail

_WINDOW_PX = 256
_LEAST_HALVED_PX = 56
_TEMPLATE_SHARE = 0.6
_TURNS = np.array([rotation(angle_rad) for angle_rad in np.radians(np.arange(0, 360, 6))])
_SCALES = 2 ** (np.arange(-6, 7) / 6)
_SHORTLIST = 24
_SIGMA_PX = 1.0
_STEPS = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 25, 1e-3)
_MOST_STRETCH = 1.6
_SLIGHT_STRETCH = 0.03
_SHORTENED = 0.77
_PX_PER_SAMPLE = 12
# Unrelated tissue reaches about 4.
_SIGNIFICANT = 5
_SURE = 8
_CLEARLY_BETTER = 1.15


class Leeway(NamedTuple):
    """How two sections may differ, beyond a turn and a shift."""

    mirror: bool = False
    stretch: bool = False


class Found(NamedTuple):
    significance: float
    """The correlation, in multiples of what chance gives."""
    affine: np.ndarray
    """From the first thumbnail's pixels to the second one's."""


class _View:
    """The band-passed middle of a thumbnail."""

    def __init__(self, thumbnail: Thumbnail, level: int, side_px: int) -> None:
        scale = 2**level
        corner = (thumbnail.centre() // scale - side_px // 2).astype(int).tolist()
        whole = Box.of([side >> level for side in thumbnail.box.shape])
        box = Box.of((side_px, side_px), *corner).intersect(whole)
        image, valid = thumbnail.window(box, level, lambda points: points)
        self.pixels = band_pass(image, _SIGMA_PX, valid)
        top, left = (box.origin + 0.5) * scale - 0.5
        # OpenCV's points are (x, y).
        self.to_thumbnail = np.array([[0, scale, top], [scale, 0, left], [0, 0, 1]])


class WideSearch:
    """Small pictures propose, and an affine fit to larger ones decides."""

    def __init__(self, first: Thumbnail, second: Thumbnail, level: int) -> None:
        pair = first, second
        self._fine = [_View(each, level, _WINDOW_PX) for each in pair]
        is_small = min(min(view.pixels.shape) for view in self._fine) < 2 * _LEAST_HALVED_PX
        self._coarse = (
            self._fine if is_small else [_View(t, level + 1, _WINDOW_PX // 2) for t in pair]
        )

    def shows_stretch(self, rigid: np.ndarray) -> bool:
        found = self._fitted([rigid], Leeway(stretch=True))
        lengths = np.linalg.svd(found.affine[:, :2], compute_uv=False)
        return not found.significance or bool(np.abs(np.log(lengths)).max() > _SLIGHT_STRETCH)

    def best(self, near: np.ndarray, leeway: Leeway) -> np.ndarray | None:
        """The map between them, if one stands out from chance. `near` is tried first."""
        found = self._fitted([near], leeway)
        for shapes, margin in _tiers(leeway):
            if found.significance > _SURE:
                break
            shortlist = nlargest(_SHORTLIST, self._proposals(shapes, margin), key=itemgetter(0))
            affines = [_between_thumbnails(self._coarse, affine) for _, affine in shortlist]
            other = self._fitted(affines, leeway)
            found = other if other.significance > _CLEARLY_BETTER * found.significance else found
        return found.affine if found.significance > _SIGNIFICANT else None

    def _fitted(self, affines: Sequence[np.ndarray], leeway: Leeway) -> Found:
        for views in (self._coarse, self._fine):
            fitted = [_fitted(views, affine, leeway.stretch) for affine in affines]
            fitted.sort(key=lambda each: -each.significance)
            affines = [each.affine for each in fitted[:3]]
        return fitted[0]

    def _proposals(
        self, shapes: Sequence[np.ndarray], margin: float
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Maps between the coarse views, each after its score."""
        first, second = self._coarse
        side = int(_TEMPLATE_SHARE * min(*first.pixels.shape, *second.pixels.shape))
        middle, centre = np.full(2, (side - 1) / 2), Box.of(first.pixels.shape).centre[::-1]
        disc = np.linalg.norm(np.indices((side, side)).T - middle, axis=-1) < side / 2
        padded = np.pad(second.pixels, margin_px := round(margin * side))
        for shape in shapes:
            # An enlarged template is smoother, and so scores higher by chance.
            by_chance = max(abs(np.linalg.det(shape)) ** 0.5, 1) ** 0.5
            linears = _TURNS @ shape
            for to_template in np.dstack([linears, middle - linears @ centre]):
                template = cv2.warpAffine(first.pixels, to_template, (side, side)) * disc
                scores = cv2.matchTemplate(padded, template, cv2.TM_CCORR)
                _, score, _, corner = cv2.minMaxLoc(scores)
                to_template[:, 2] += np.subtract(corner, margin_px)
                yield score / (cv2.norm(template) * by_chance + 1e-9), to_template


def _tiers(leeway: Leeway) -> Iterator[tuple[list[np.ndarray], float]]:
    """Shapes, and the share of the template that may stick out. The likelier ones come first.

    The fit itself finds a compression of up to about 15%.
    """
    sides = [np.eye(2), np.diag([-1.0, 1.0])][: 1 + leeway.mirror]
    yield sides, 0.4
    if leeway.stretch:
        yield [scale * side for side in sides for scale in _SCALES], 0.1
        turns = [rotation(angle_rad) for angle_rad in np.radians(np.arange(0, 180, 30))]
        squeezes = [
            turn @ np.diag([length, 1]) @ turn.T
            for turn, length in product(turns, (_SHORTENED, 1 / _SHORTENED))
        ]
        yield [side @ squeeze for side, squeeze in product(sides, squeezes)], 0.1


def _square(affine: np.ndarray) -> np.ndarray:
    return np.vstack([affine, [0, 0, 1]])


def _between_thumbnails(views: Sequence[_View], between_views: np.ndarray) -> np.ndarray:
    first, second = (view.to_thumbnail for view in views)
    return np.asarray(second @ _square(between_views) @ np.linalg.inv(first))[:2]


def _fitted(views: Sequence[_View], affine: np.ndarray, may_stretch: bool) -> Found:
    first, second = views
    start = np.linalg.inv(second.to_thumbnail) @ _square(affine) @ first.to_thumbnail
    size, back = first.pixels.shape[::-1], cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    laid = cv2.warpAffine(second.pixels, start[:2], size, flags=back)
    motion = cv2.MOTION_AFFINE if may_stretch else cv2.MOTION_EUCLIDEAN
    try:
        _, step = cv2.findTransformECC(
            first.pixels,
            laid,
            np.eye(2, 3, dtype=np.float32),
            motion,
            _STEPS,
            (laid != 0).view(np.uint8),
            1,
        )
    except cv2.error:  # The correlation falls instead of rising.
        return Found(0, affine)
    between = (start @ _square(step))[:2]
    longest, shortest = np.linalg.svd(between[:, :2], compute_uv=False)
    if longest > _MOST_STRETCH * shortest or np.linalg.det(step[:, :2]) <= 0:
        return Found(0, affine)
    laid = cv2.warpAffine(second.pixels, between, size, flags=back)
    shared = (laid != 0) & (first.pixels != 0)
    own, other = first.pixels[shared], laid[shared]
    correlation = own @ other / (np.linalg.norm(own) * np.linalg.norm(other) + 1e-9)
    samples = own.size * min(longest * shortest, 1) / _PX_PER_SAMPLE
    return Found(float(correlation) * math.sqrt(samples), _between_thumbnails(views, between))

"""How a section looks, and how like another it is, from a few windows of its thumbnail."""

from typing import NamedTuple, Self

import cv2
import numpy as np

from smartem_lib.core.geometry import Box, Warp, fit_affine
from smartem_lib.core.levels import binned
from smartem_lib.register.pair import Matches, filtered, smooth_warp
from smartem_lib.register.thumbnail import Thumbnail

_WINDOW_PX = 192
_MOST_WINDOWS = 4
_CELL_PX = 32
# A higher one than the median passes over dirt, and over the empty insides of large cells.
_PERCENTILE = 65
# White noise alone gives 0.5.
_LEAST_STRUCTURE = 0.7
_SECOND_DIFFERENCES = np.outer([1, -2, 1], [1, -2, 1]).astype(np.float32) / 6


def _windows(box: Box) -> list[Box]:
    shape = np.minimum(box.shape, _WINDOW_PX)
    counts = np.minimum(box.shape // shape, _MOST_WINDOWS)
    room = np.array(box.shape) - shape
    return [
        Box.of(shape.tolist(), *((np.add(place, 0.5) / counts) * room).astype(int).tolist())
        for place in np.ndindex(*counts)
    ]


def spread_of(values: np.ndarray) -> float:
    """A standard deviation that passes over outliers and NaN."""
    return float(1.48 * np.nanmedian(np.abs(values - np.nanmedian(values))))


def detail(image: np.ndarray, valid: np.ndarray, sigma_px: float) -> np.ndarray:
    """A difference of Gaussians, to which the edge of `valid` adds nothing."""
    weight = valid.astype(np.float32)
    fine, coarse = (
        cv2.GaussianBlur(image * weight, (0, 0), sigma)
        / np.maximum(cv2.GaussianBlur(weight, (0, 0), sigma), 1e-3)
        for sigma in (sigma_px, 1.6 * sigma_px)
    )
    return np.asarray((fine - coarse) * weight)


class Look(NamedTuple):
    """Of its best parts, whatever spoils the rest. All are 0 where a section shows nothing."""

    structure: float
    """Its detail at the scale of membranes, over that at half this scale, where that is highest."""
    softness: float
    """The same where it is lowest, among the places that show more than noise."""
    focus: float
    """Its detail at the scale of membranes, over that at the scale of cells."""
    noise: float
    """In grey levels of the thumbnail."""

    @classmethod
    def of(cls, thumbnail: Thumbnail) -> Self:
        cells = []
        for box in _windows(thumbnail.box):
            image, valid = thumbnail.window(box, 0, lambda points: points)
            bands = [detail(image, valid, sigma_px) for sigma_px in (0.75, 1.5, 4.5)]
            bands.append(cv2.filter2D(image, -1, _SECOND_DIFFERENCES))
            is_whole = binned(valid, _CELL_PX // 2) > 0.99
            cells.append([binned(band**2, _CELL_PX // 2)[is_whole] for band in bands])
        finest, fine, coarse, noise = np.sqrt(np.concatenate(cells, axis=1)) + 1e-6
        if not len(fine):
            return cls(0, 0, 0, 0)
        ratios = fine / finest
        structure = np.percentile(ratios, 80)
        shows = ratios >= min(structure, _LEAST_STRUCTURE)
        softness = np.percentile(ratios[shows], 25)
        focus = np.percentile((fine / coarse)[shows], 75)
        return cls(*map(float, (structure, softness, focus, np.median(noise))))

    def is_blurred(self, beside: "Look", spread: float = 0) -> bool:
        """A blur takes away the finer detail first. Dirt adds coarse detail, but takes none.

        `spread` is that of the logarithm of the focus, among sound sections.
        """
        focus, softness = self.focus / beside.focus, self.softness / beside.softness
        return bool(softness > 1.15 and softness / focus > max(1.8, np.exp(4 * spread)))

    @property
    def is_empty(self) -> bool:
        """Or its pixels are so coarse that tissue looks like noise. Only a match can tell."""
        return self.structure < _LEAST_STRUCTURE

    def is_spoiled(self, beside: "Look") -> bool:
        if self.is_empty:
            return self.structure <= 0.85 * beside.structure
        return not beside.is_empty and self.is_blurred(beside)


def warp_through(matches: Matches, box: Box, spacing_px: int) -> Warp:
    """From the matches' first frame, of which `box` is a part, to the second."""
    linear = fit_affine(matches.first, matches.second)[:, :2]
    return smooth_warp(matches, box, spacing_px, linear)


def likeness(first: Thumbnail, second: Thumbnail, warp: Warp) -> float:
    """The correlation of their detail, in the better part of what they share."""
    correlations = []
    for box in _windows(first.box):
        own, other = filtered(first, box, 0, lambda points: points), filtered(second, box, 0, warp)
        shared = (own != 0) & (other != 0)
        cross, *squares = (binned(a * shared, _CELL_PX) for a in (own * other, own**2, other**2))
        is_shared = binned(shared, _CELL_PX) > 0.7
        correlations += list(cross[is_shared] / np.sqrt(np.multiply(*squares)[is_shared]))
    return float(np.percentile(correlations, _PERCENTILE)) if correlations else np.nan

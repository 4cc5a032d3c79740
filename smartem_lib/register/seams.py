"""Matching the overlap of two neighbouring tiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels, binned, measure_levels
from smartem_lib.register import engine

_SIGMA_PX = 2.5
_BLOCK_PX = 128
_EDGE_PX = 3
_MIN_OVERLAP_PX = 12


@dataclass(frozen=True)
class Seam:
    first: np.ndarray
    """(n, 2) points of the first tile. Empty if the tiles could not be matched."""
    second: np.ndarray
    """The same places in the second tile."""
    confidence: np.ndarray
    levels: tuple[Levels, Levels] | None
    """How each tile shows the tissue that they share."""


def match_seam(images: Sequence[np.ndarray], boxes: Sequence[Box], settings: Stitch) -> Seam:
    """`boxes` are the planned places of the two `images`."""
    found = _locate_second(images, boxes, settings)
    if found is None:
        return _match_overlap(images, boxes, None)
    seam = _match_overlap(images, [boxes[0], found], settings.min_confidence)
    if len(seam.first):
        # A correlation peak leans toward no shift, and over 30 tiles that would shrink the section
        # by pixels. So the match is repeated from the nearest whole pixel.
        step = np.rint(np.median(seam.first - seam.second, axis=0))
        better = Box.of(found.shape, *boxes[0].origin.tolist()).shift(*step)
        if better != found:
            return _match_overlap(images, [boxes[0], better], settings.min_confidence)
    return seam


def _match_overlap(
    images: Sequence[np.ndarray], boxes: Sequence[Box], min_confidence: float | None
) -> Seam:
    """Without `min_confidence`, only brightness is compared."""
    shared = boxes[0].intersect(boxes[1]).grow(-_EDGE_PX)
    nothing = np.empty((0, 2))
    if min(shared.shape) < _MIN_OVERLAP_PX:
        return Seam(nothing, nothing, np.empty(0), None)
    first, second = (image[shared.within(box)] for image, box in zip(images, boxes, strict=True))
    levels = measure_levels(first), measure_levels(second)
    if min_confidence is None:
        return Seam(nothing, nothing, np.empty(0), levels)
    blocks = _blocks(Box.of(shared.shape))
    filtered = (_filtered(strip, _SIGMA_PX) for strip in (first, second))
    shifts, confidence = engine.match_blocks(
        *(np.array([f[b.slices] for b in blocks]) for f in filtered)
    )
    good = confidence > min_confidence
    centres = np.array([block.centre for block in blocks])[good] + shared.origin
    half = shifts[good] / 2
    return Seam(
        centres - half - boxes[0].origin, centres + half - boxes[1].origin, confidence[good], levels
    )


def _locate_second(
    images: Sequence[np.ndarray], boxes: Sequence[Box], settings: Stitch
) -> Box | None:
    """The second tile's box to the nearest pixels, if the first tile's is right."""
    margin = round(settings.search * min(*boxes[0].shape, *boxes[1].shape))
    # A narrow search is cheaper and more sensitive, so it comes first.
    for reach in (margin // 4, margin):
        strips = [boxes[0].intersect(boxes[1]).grow(reach).intersect(box) for box in boxes]
        if min(*strips[0].shape, *strips[1].shape) < _MIN_OVERLAP_PX:
            continue
        first, second = (
            _filtered(binned(image[strip.within(box)], 2), _SIGMA_PX / 2)
            for image, strip, box in zip(images, strips, boxes, strict=True)
        )
        shift = engine.match_images(first, second, settings.min_confidence)
        if shift is not None:
            error = np.rint(strips[0].origin - strips[1].origin - 2 * shift)
            if np.abs(error).max() <= margin:
                return boxes[1].shift(*error)
    return None


def _filtered(strip: np.ndarray, sigma_px: float) -> np.ndarray:
    """Charging saturates a patch in one tile only, and its outline must not be matched."""
    unsaturated = (strip > strip.min()) & (strip < strip.max())
    return engine.band_pass(strip, sigma_px, unsaturated if unsaturated.mean() < 0.98 else None)


def _blocks(strip: Box) -> list[Box]:
    """Equal blocks of about _BLOCK_PX that cover the strip."""
    counts = np.maximum(np.rint(np.array(strip.shape) / _BLOCK_PX), 1).astype(int)
    shape = (strip.shape // counts).tolist()
    return [Box.of(shape, row * shape[0], column * shape[1]) for row, column in np.ndindex(*counts)]

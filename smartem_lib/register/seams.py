"""Matching the overlap of two neighbouring tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.blank import shows_structure
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels, binned, measure_levels
from smartem_lib.register import engine
from smartem_lib.register.distortion import PointPairs, match_slivers
from smartem_lib.register.filters import band_pass
from smartem_lib.register.shading import Cells

_SIGMA_PX = 2.5
_BLOCK_PX = 128
_EDGE_PX = 3
_FADE_PX = 8
_MOST_FADED_SHARE = 1 / 6
_REACH_PX = 16
_MIN_OVERLAP_PX = 12
_MIN_TISSUE_SHARE = 0.05
_MIN_CELL_PX = 12
_MOST_CELLS = 8


@dataclass(frozen=True)
class Seam:
    first: np.ndarray
    """(n, 2) points of the first tile. Empty if the tiles could not be matched."""
    second: np.ndarray
    """The same places in the second tile."""
    confidence: np.ndarray
    levels: tuple[Levels, Levels] | None
    """How each tile shows the tissue that they share."""
    cells: tuple[Cells, Cells] | None = None
    """The same, place by place."""
    slivers: PointPairs | None = None
    """Finer matches than `first` and `second`, and less sure ones."""
    has_tissue: bool = True


def match_seam(images: Sequence[np.ndarray], boxes: Sequence[Box], settings: Stitch) -> Seam:
    """`boxes` are the planned places of the two `images`, in which NaN is no tissue."""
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


def study_seam(
    images: Sequence[np.ndarray], boxes: Sequence[Box], settings: Stitch, pixel_nm: float
) -> Seam:
    """Match it, and look for what explains a poor match."""
    seam = match_seam(images, boxes, settings)
    if not len(seam.first):
        shared = boxes[0].intersect(boxes[1])
        has_tissue = min(shared.shape) >= _MIN_OVERLAP_PX + 2 * _EDGE_PX and all(
            shows_structure(image[shared.within(box)], pixel_nm)
            for image, box in zip(images, boxes, strict=True)
        )
        return replace(seam, has_tissue=has_tissue)
    if not settings.remove_distortion:
        return seam
    step = np.rint(np.median(seam.first - seam.second, axis=0)).astype(int)
    return replace(seam, slivers=match_slivers(images[0], images[1], step))


def _match_overlap(
    images: Sequence[np.ndarray], boxes: Sequence[Box], min_confidence: float | None
) -> Seam:
    """Without `min_confidence`, only brightness is compared."""
    shared = boxes[0].intersect(boxes[1]).grow(-_EDGE_PX)
    nothing = np.empty((0, 2))
    if min(shared.shape) < _MIN_OVERLAP_PX:
        return Seam(nothing, nothing, np.empty(0), None)
    first, second = (image[shared.within(box)] for image, box in zip(images, boxes, strict=True))
    if np.isnan(first.min() + second.min()):
        is_blank = np.isnan(first + second)
        if is_blank.mean() > 1 - _MIN_TISSUE_SHARE:
            return Seam(nothing, nothing, np.empty(0), None)
        first, second = (np.where(is_blank, np.float32("nan"), s) for s in (first, second))
    levels = measure_levels(first), measure_levels(second)
    counts = np.minimum(np.array(shared.shape) // _MIN_CELL_PX + 1, _MOST_CELLS).tolist()
    cells = (
        Cells.of(first, counts, shared.origin - boxes[0].origin),
        Cells.of(second, counts, shared.origin - boxes[1].origin),
    )
    if min_confidence is None:
        return Seam(nothing, nothing, np.empty(0), levels, cells)
    blocks = _blocks(Box.of(shared.shape))
    filtered = (_filtered(strip, _SIGMA_PX) for strip in (first, second))
    window = _faded_edges(blocks[0].shape)
    ours, theirs = (np.array([f[b.slices] for b in blocks]) * window for f in filtered)
    shifts, confidence = engine.match_blocks(ours, theirs, _REACH_PX)
    good = confidence > min_confidence
    centres = np.array([block.centre for block in blocks])[good] + shared.origin
    half = shifts[good] / 2
    return Seam(
        centres - half - boxes[0].origin,
        centres + half - boxes[1].origin,
        confidence[good],
        levels,
        cells,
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
        shift = engine.match_images(first, second, settings.min_confidence, reach)
        if shift is not None:
            error = np.rint(strips[0].origin - strips[1].origin - 2 * shift)
            if np.abs(error).max() <= margin:
                return boxes[1].shift(*error)
    return None


def _filtered(strip: np.ndarray, sigma_px: float) -> np.ndarray:
    """Charging saturates a patch in one tile only, and its outline must not be matched."""
    unsaturated = (strip > np.fmin.reduce(strip, None)) & (strip < np.fmax.reduce(strip, None))
    is_masked = unsaturated.mean() < 0.98 or np.isnan(strip.min())
    return band_pass(strip, sigma_px, unsaturated if is_masked else None)


def _faded_edges(shape: tuple[int, int]) -> np.ndarray:
    """Hard edges would pull a shift toward none, by up to a quarter of a pixel."""
    ramps = []
    for side in shape:
        inward = np.minimum(np.arange(side), np.arange(side)[::-1]) + 1
        ramps.append(np.minimum(inward / min(_FADE_PX, _MOST_FADED_SHARE * side), 1))
    return np.outer(*ramps).astype(np.float32)


def _blocks(strip: Box) -> list[Box]:
    """Equal blocks of about _BLOCK_PX that cover the strip."""
    counts = np.maximum(np.rint(np.array(strip.shape) / _BLOCK_PX), 1).astype(int)
    shape = (strip.shape // counts).tolist()
    return [Box.of(shape, row * shape[0], column * shape[1]) for row, column in np.ndindex(*counts)]

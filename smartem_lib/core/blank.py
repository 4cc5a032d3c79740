"""The parts of an image that are not tissue: padding, and bare resin."""

from collections.abc import Collection
from typing import NamedTuple

import cv2
import numpy as np

from smartem_lib.core.levels import binned
from smartem_lib.core.resample import resize_labels

_PROBE_STEP_PX = 4
_FLAT_PX = 5
_MIN_PADDING_PX = 400
_MAX_PADDING_PIECES = 12
_MAX_PADDING_VALUES = 3
_MAX_STRAY_SHARE = 0.12
_MIN_HOLE_PX = 48

_CELL_NM = 24
_WINDOW_CELLS = 5
_CLEARANCE_CELLS = 13
_MIN_RESIN_WIDTH_NM = 400
_MIN_RESIN_NM2 = 0.6e6
_MIN_RESIN_EDGE_NM = 1200
# White noise has a quarter of the detail at twice the scale, and tissue has about as much.
_NOISE_RATIO = 0.25
_BARE_RATIO = 0.31
_STRUCTURED_RATIO = 0.5
_FAINT_SHARE = 0.01


class Blank(NamedTuple):
    """Masks of an image's shape, each None if there is none of it."""

    padding: np.ndarray | None = None
    resin: np.ndarray | None = None

    @property
    def either(self) -> np.ndarray | None:
        if self.padding is None or self.resin is None:
            return self.resin if self.padding is None else self.padding
        return np.asarray(self.padding | self.resin)

    def only_tissue(self, image: np.ndarray) -> np.ndarray:
        """With NaN elsewhere, which levels, networks and matching all pass over."""
        either = self.either
        return image if either is None else np.where(either, np.float32("nan"), image)


def find_blank(
    image: np.ndarray, pixel_nm: float, kinds: Collection[str] = ("padding", "resin")
) -> Blank:
    padding = find_padding(image) if "padding" in kinds else None
    if "resin" not in kinds:
        return Blank(padding)
    return Blank(padding, find_resin(Blank(padding).only_tissue(image), pixel_nm))


def _square(side: int) -> np.ndarray:
    return np.ones((side, side), np.uint8)


def _edges(image: np.ndarray) -> np.ndarray:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def find_padding(image: np.ndarray) -> np.ndarray | None:
    """Areas of exactly one value, which a detector's noise never gives."""
    probe = image[::_PROBE_STEP_PX, ::_PROBE_STEP_PX]
    corner = probe[:-1, :-1]
    is_flat = (corner == probe[1:, :-1]) & (corner == probe[:-1, 1:]) & (corner == probe[1:, 1:])
    rim = _edges(image)
    on_rim = rim[1:][rim[1:] == rim[:-1]]
    values, counts = np.unique(
        np.concatenate([corner[is_flat].repeat(_PROBE_STEP_PX**2), on_rim]), return_counts=True
    )
    common = [
        n for n in np.argsort(-counts)[:_MAX_PADDING_VALUES] if counts[n] >= min(image.shape) / 2
    ]
    found = [mask for n in common if (mask := _padding_of(image == values[n])) is not None]
    if not found:
        return None
    # Resampling leaves a fringe that is part padding.
    return cv2.dilate(np.any(found, axis=0).view(np.uint8), _square(3)).view(bool)


def _padding_of(has_value: np.ndarray) -> np.ndarray | None:
    """Clipped tissue and drawings are flat too, but in many pieces or with a speckled outline."""
    same = has_value.view(np.uint8)
    flat = cv2.morphologyEx(same, cv2.MORPH_OPEN, _square(_FLAT_PX))
    for line in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        flat[line] = np.maximum(flat[line], same[line].all())
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(flat)
    holes = pieces[cv2.erode(flat, _square(_MIN_HOLE_PX)) > 0]
    is_outer = np.isin(np.arange(count), np.concatenate([_edges(pieces), np.unique(holes)]))
    is_outer[0] = False
    areas = stats[:, cv2.CC_STAT_AREA]
    if areas[is_outer].sum() < _MIN_PADDING_PX or count > _MAX_PADDING_PIECES + 1:
        return None
    padding = is_outer.take(np.asarray(pieces, int)).view(np.uint8)
    near, far = (cv2.dilate(padding, _square(side)) for side in (3, 9))
    if (ring := far > near).any() and has_value[ring].mean() > _MAX_STRAY_SHARE:
        return None
    return np.asarray(has_value & (cv2.dilate(padding, _square(_FLAT_PX)) > 0))


def _details(cells: np.ndarray) -> list[np.ndarray]:
    """At each cell, the squared detail at one, two and four times the cells' size."""

    def detail(values: np.ndarray, step: int) -> np.ndarray:
        kernel = np.zeros((2 * step + 1,) * 2, np.float32)
        kernel[::step, ::step] = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]) / 20**0.5
        return np.square(cv2.filter2D(values, -1, kernel))

    return [detail(cv2.blur(cells, (step, step)), step) for step in (1, 2, 4)]


def _cells(image: np.ndarray, pixel_nm: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Their values, which of them are whole, and their size."""
    binning = min(max(round(_CELL_NM / pixel_nm), 1), *image.shape)
    cells = binned(image, binning)
    known = np.isfinite(cells)
    cells = np.where(known, cells - cells[known].mean(), 0) if known.any() else np.zeros_like(cells)
    whole = cv2.erode(known.view(np.uint8), _square(_CLEARANCE_CELLS)).view(bool)
    return cells, whole, binning * pixel_nm


def shows_structure(image: np.ndarray, pixel_nm: float) -> bool:
    """Whether there is more in it than noise. NaN is passed over."""
    cells, whole, _ = _cells(image, pixel_nm)
    if whole.mean() < 1 / 3 or min(cells.shape) < 3:
        return False
    fine, coarse, coarsest = (detail[whole].mean() for detail in _details(cells))
    return bool(coarse > _STRUCTURED_RATIO * fine or coarsest > _STRUCTURED_RATIO**2 * fine)


def find_resin(image: np.ndarray, pixel_nm: float) -> np.ndarray | None:
    """Wide areas along the edge that hold nothing but noise. NaN counts as beyond the edge.

    It errs toward tissue: a hole in a large cell would do more harm than a segment of resin.
    """
    cells, whole, cell_nm = _cells(image, pixel_nm)
    if min(cells.shape) < 2 * _WINDOW_CELLS or not whole.any():
        return None
    fine, coarse, coarsest = (detail * whole for detail in _details(cells))
    around = cv2.blur(coarse, (_WINDOW_CELLS,) * 2)
    floor, busy = np.percentile(around[whole][::3], [3, 90])
    is_quiet = around <= max(7 * floor, 4 * _FAINT_SHARE * busy)
    width = max(round(_MIN_RESIN_WIDTH_NM / cell_nm), _WINDOW_CELLS) | 1
    wide = cv2.morphologyEx((is_quiet & whole).view(np.uint8), cv2.MORPH_OPEN, _square(width))
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(wide)
    outline = whole & ~cv2.erode(whole.view(np.uint8), _square(3), borderValue=0).view(bool)
    is_resin = np.zeros(count, bool)
    is_resin[1:] = stats[1:, cv2.CC_STAT_AREA] * cell_nm**2 >= _MIN_RESIN_NM2
    is_resin &= np.bincount(pieces[outline], minlength=count) * cell_nm >= _MIN_RESIN_EDGE_NM
    for piece in np.flatnonzero(is_resin):
        own_fine, own_coarse = (detail[pieces == piece].mean() for detail in (fine, coarse))
        is_faint = own_coarse - _NOISE_RATIO * own_fine < _FAINT_SHARE * (busy - own_coarse)
        core = cv2.erode((pieces == piece).view(np.uint8), _square(_WINDOW_CELLS)) > 0
        is_noise = (
            own_coarse <= _BARE_RATIO * own_fine
            and coarsest[core].mean() <= _BARE_RATIO**2 * own_fine
        )
        is_resin[piece] = is_noise or is_faint
    if not is_resin.any():
        return None
    # The window kept it this far from the tissue.
    reached = cv2.dilate(
        is_resin.take(np.asarray(pieces, int)).view(np.uint8), _square(_WINDOW_CELLS + 4)
    )
    reached = np.where(whole, reached, cv2.dilate(reached, _square(_CLEARANCE_CELLS)))
    return resize_labels(reached, image.shape).view(bool)

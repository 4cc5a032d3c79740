"""Spending a rescan budget on the cells of a tile that are worth most."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.acquire.policy import Request, Scanned, study
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.resample import resize

Scorer = Callable[[Scanned], np.ndarray]
"""A map of any resolution over the tile: what a rescan is worth there. 0 is never rescanned."""

_CELL_NM = 24
_PRICE_MEMORY = 0.7
_MAX_SHARES = 3
_MIN_SHARES = 0.1
_OUTLINE_PASSES = 4
_SIDES = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32)


@dataclass(frozen=True)
class RankingPolicy:
    """A policy that spends the rescan budget of `settings` wherever `score` is highest.

    `score` takes a `Scanned`, and returns a (y, x) float32 map of any resolution over the tile.

    >>> darkest = RankingPolicy(lambda scanned: 255 - scanned.image, Imaging(pixel_nm=6))
    >>> request = darkest.next_rescan(Scanned(image, np.full_like(image, 75), pixel_nm=6))
    >>> round(float(request.mask.mean()), 2), request.dwell_ns
    (0.35, 100.0)
    """

    score: Scorer
    settings: Imaging

    def study(self, previous: Scanned) -> None:
        study(self.score, previous)

    def next_rescan(self, scanned: Scanned) -> Request | None:
        if scanned.rescans == len(self.settings.round_dwells_ns):
            return None
        dwell_ns = self.settings.round_dwells_ns[scanned.rescans]
        rate = self.settings.rescan_rate / self.settings.round_growth**scanned.rescans
        rows, columns = scanned.image.shape
        cell_px = max(min(round(_CELL_NM / scanned.pixel_nm), min(rows, columns) // 32), 1)
        worth = resize(
            self.score(scanned), (math.ceil(rows / cell_px), math.ceil(columns / cell_px))
        )
        if not np.isfinite(worth).all():
            raise ValueError("the decision model gave values that are not numbers")
        allowed = rate * rows * columns / cell_px**2
        if self.settings.share_budget:
            allowed = _draw_on_shared_budget(worth, allowed, scanned)
        cells = best_cells(worth, int(allowed))
        if dwell_ns < self.settings.edge_artefact_below_ns:
            cells = with_priced_outline(cells, worth, cell_px)
        if not cells.any():
            return None
        mask = cv2.resize(
            cells.view(np.uint8),
            None,
            fx=cell_px,
            fy=cell_px,
            interpolation=cv2.INTER_NEAREST_EXACT,
        )
        return Request(np.ascontiguousarray(mask[:rows, :columns]).view(bool), dwell_ns)


def padded(worth: np.ndarray, padding_nm: float, scanned: Scanned) -> np.ndarray:
    """Padding the scores, not the mask, lets one threshold meet the budget exactly."""
    radius = round(padding_nm / scanned.pixel_nm * len(worth) / len(scanned.image))
    return cv2.dilate(worth, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2))


def best_cells(worth: np.ndarray, count: int) -> np.ndarray:
    """At most `count` cells, whatever the ties."""
    chosen = np.zeros(worth.size, bool)
    if count := min(count, worth.size):
        chosen[np.argpartition(worth, -count, axis=None)[-count:]] = True
    return np.asarray(chosen.reshape(worth.shape) & (worth > 0))


def with_priced_outline(cells: np.ndarray, worth: np.ndarray, cell_px: int) -> np.ndarray:
    """As many cells, chosen again with what the excised outline costs.

    Each open side of a cell loses one row of its pixels. So a cell is worth what is left of it,
    and the rows that it restores to its chosen neighbours.
    """
    count, row_share = int(cells.sum()), min(1 / cell_px, 0.25)
    allowed, worth = worth > 0, np.maximum(worth, 0)
    chosen = cells.astype(np.float32)
    for _ in range(_OUTLINE_PASSES):
        closed_sides, restored = (
            cv2.filter2D(plane, -1, _SIDES) for plane in (chosen, chosen * worth)
        )
        value = worth * (1 - row_share * (4 - closed_sides)) + row_share * restored + 1e-6 * worth
        cells = best_cells(value * allowed, count)
        chosen = (chosen + cells) / 2  # Half a step, or cells would swap back and forth.
    return cells


def _draw_on_shared_budget(worth: np.ndarray, tile_share: float, scanned: Scanned) -> int:
    """Buy the cells that are worth more than the going price, from what the section has left.

    The price is a running mean of the prices at which recent tiles would have spent their share.
    """
    memory, turn = scanned.memory, scanned.rescans
    left = memory.get(f"left_{turn}", scanned.tiles_left * tile_share)
    fair = left / scanned.tiles_left
    own_price = float(np.quantile(worth, np.clip(1 - fair / worth.size, 0, 1)))
    price = _PRICE_MEMORY * memory.get(f"price_{turn}", own_price) + (1 - _PRICE_MEMORY) * own_price
    count = int(max(min(float(np.count_nonzero(worth > price)), _MAX_SHARES * fair, left), 0))
    count = count if count >= _MIN_SHARES * tile_share else 0
    memory[f"price_{turn}"], memory[f"left_{turn}"] = price, left - count
    return count

"""Sequential region cascades: rectangles that may hold a structure are scanned ever more often."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.acquire.policy import Request, Scanned
from smartem_lib.acquire.ranking import padded
from smartem_lib.acquire.rectangles import as_mask, cover
from smartem_lib.acquire.structures import structure_logits
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize
from smartem_lib.nets.model import Model, sigmoid

Classifier = Callable[[Scanned], np.ndarray]
"""The probability of the structure, at any resolution over the tile."""

_TARGET_PROBABILITY = 0.5


@dataclass(frozen=True)
class NetworkClassifier:
    model: Model

    def __call__(self, scanned: Scanned) -> np.ndarray:
        return sigmoid(structure_logits(self.model, scanned))


@dataclass(frozen=True)
class CascadePolicy:
    """Each count is a rung. A rung's candidates are the cells that have reached it."""

    classifiers: Mapping[int, Classifier]
    settings: Imaging

    def next_rescan(self, scanned: Scanned) -> Request | None:
        counts, side = self.settings.cascade.counts, self._cell_px
        reached = np.rint(scanned.dwell_ns[::side, ::side] / self.settings.scan_dwell_ns)
        if scanned.rescans == 0:
            scanned.memory["stage"] = 0
            if carried := [Box(*box) for box in scanned.slice_before.get("targets", [])]:
                return self._request(carried, counts[0], counts[-1], scanned)
        rung = scanned.memory["stage"]
        if rung + 1 < len(counts):
            count, higher = counts[rung : rung + 2]
            # A small step up costs little, so a small chance justifies it.
            chance = self.settings.cascade.threshold * (higher - count) / counts[-1]
            if boxes := self._likely(scanned, count, chance, reached == count, higher - count):
                scanned.memory["stage"] += 1
                return self._request(boxes, count, higher, scanned)
        is_full, targets = reached == counts[-1], []
        if self.settings.cascade.carry_targets and is_full.any():
            targets = self._likely(
                scanned, counts[-1], _TARGET_PROBABILITY, is_full, counts[-1] - counts[0]
            )
        scanned.memory["targets"] = [list(box) for box in targets]
        return None

    @property
    def _cell_px(self) -> int:
        return max(round(self.settings.cascade.cell_nm / self.settings.pixel_nm), 1)

    def _likely(
        self, scanned: Scanned, count: int, chance: float, among: np.ndarray, scans: int
    ) -> list[Box]:
        """In cells. They will be scanned `scans` times."""
        probability = padded(self.classifiers[count](scanned), self.settings.padding_nm, scanned)
        if not np.isfinite(probability).all():
            raise ValueError("the classifier gave values that are not numbers")
        likely = resize(probability, scanned.image.shape) > chance
        below, beside = np.array(among.shape) * self._cell_px - likely.shape
        whole = cv2.copyMakeBorder(likely.view(np.uint8), 0, below, 0, beside, cv2.BORDER_REPLICATE)
        cell_s = self._cell_px**2 * scans * self.settings.scan_dwell_ns * 1e-9
        wanted = resize(whole * np.uint8(255), among.shape) > 127
        return cover(wanted, among, self.settings.cascade.grab_s / cell_s)

    def _request(self, cells: list[Box], count: int, higher: int, scanned: Scanned) -> Request:
        frame = Box.of(scanned.image.shape)
        boxes = tuple(
            Box(*(edge * self._cell_px for edge in box)).intersect(frame) for box in cells
        )
        # Substitution throws the earlier scans away, as the paper does.
        scans = higher - count * (self.settings.fusion == "weighted")
        return Request(
            as_mask(boxes, frame.shape), scans * self.settings.scan_dwell_ns, boxes, scans
        )

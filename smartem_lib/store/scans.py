"""The scans of one tile as they were measured, and their fusion into one image."""

from dataclasses import dataclass, field

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.stripes import parted_from_stripes, without_stripes

_ROWS_AT_ONCE = 32


@dataclass(frozen=True)
class Rescan:
    values: np.ndarray
    mask: np.ndarray
    dwell_ns: float
    offset_px: tuple[int, int] = (0, 0)
    """Its pixel p shows what the first scan shows at p + offset_px."""
    has_edge_artefact: bool = False

    def usable(self) -> np.ndarray:
        if not self.has_edge_artefact:
            return self.mask
        return cv2.erode(self.mask.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)


class Fusion:
    """The best image so far, without any stripes, and the dwell behind each of its pixels."""

    def __init__(self, scan: np.ndarray, dwell_ns: float, substitute: bool = False) -> None:
        self.image = without_stripes(scan.astype(np.float32, order="C"))
        self.dwell_ns = np.full(scan.shape, dwell_ns, np.float32)
        self._substitute = substitute

    def add(self, rescan: Rescan) -> None:
        frame, (down, right) = Box.of(self.image.shape), rescan.offset_px
        shown, usable = frame.shift(down, right).intersect(frame), rescan.usable().view(np.uint8)
        clean, _ = parted_from_stripes(rescan.values, usable.view(bool))
        added_ns = np.array([rescan.dwell_ns], float)
        # A few rows stay in the processor's cache through all the steps.
        for top in range(shown.top, shown.bottom, _ROWS_AT_ONCE) if shown.area else ():
            rows = shown._replace(top=top, bottom=min(top + _ROWS_AT_ONCE, shown.bottom))
            image, dwell_ns = self.image[rows.slices], self.dwell_ns[rows.slices]
            values, mask = (a[rows.shift(-down, -right).slices] for a in (clean, usable))
            if self._substitute:
                dwell_ns[mask.view(bool)] = 0
            cv2.add(dwell_ns, added_ns, dwell_ns, mask)
            # Noise variance falls as 1 / dwell, so dwell is the inverse-variance weight.
            weight = cv2.divide(rescan.dwell_ns, dwell_ns)
            change = np.subtract(values, image, dtype=np.float32)
            cv2.add(image, np.multiply(change, weight, out=change), image, mask)


@dataclass
class TileScans:
    scan: np.ndarray
    dwell_ns: float
    substitute: bool = False
    rescans: list[Rescan] = field(default_factory=list)
    rejected: list[np.ndarray] = field(default_factory=list)
    """Earlier scans that failed the quality check. They are kept, but not used."""

    def fuse(self) -> Fusion:
        fusion = Fusion(self.scan, self.dwell_ns, self.substitute)
        for rescan in self.rescans:
            fusion.add(rescan)
        return fusion

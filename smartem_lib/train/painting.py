"""Painting label maps as tissue of widely random looks.

No single picture is realistic. Together they are varied enough that the only rule left to learn
is the true one: a border is a membrane between cells, and a dark line inside a cell is not.
Lengths are pixels of 6 nm, and greys run from 0 to 1.
"""

from collections.abc import Sequence

import cc3d
import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize_labels
from smartem_lib.train.patterns import (
    filled,
    log_uniform,
    ramp,
    random_cells,
    smooth_field,
    streaks,
    wobbled,
)

FIELD_PX = 448
_RANDOM_LAYOUT_SHARE = 0.55
_MIN_ORGANELLE_DEPTH_PX = 7


def painted(labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit image of the cells in `labels`, and its labels, with 0 between the cells."""
    painter = _with_cell_contents(labels, rng)
    painter.paint_densities()
    painter.paint_membranes()
    painter.blur_and_grain()
    return painter.finish()


def painted_synapses(labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An 8-bit image of the cells in `labels` with synapses, and the mask of their active zones."""
    painter = _with_cell_contents(labels, rng)
    painter.paint_membranes()
    painter.paint_dark_sheets()
    zones = painter.paint_synapses()
    painter.blur_and_grain()
    return painter.finish()[0], zones


def _with_cell_contents(labels: np.ndarray, rng: np.random.Generator) -> "_Painter":
    painter = _Painter(filled(labels), rng)
    painter.open_gaps()
    painter.paint_cytoplasm()
    painter.paint_filaments()
    painter.paint_vesicles()
    painter.paint_reticulum()
    painter.paint_mitochondria()
    return painter


def overpainted(
    image: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A real 8-bit image with other organelles, stain and membranes laid over it."""
    painter = _Painter(labels, rng)
    painter.start_from(image)
    if rng.random() < 0.5:
        painter.paint_reticulum()
    painter.paint_mitochondria()
    painter.restain_cells()
    painter.blur_and_grain(most_blur_px=0.7)
    return painter.finish()


def painted_tissue(
    label_maps: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A painted field, of random cells or of a stretched piece of one of `label_maps`."""
    if not label_maps or rng.random() < _RANDOM_LAYOUT_SHARE:
        return painted(random_cells(FIELD_PX, rng), rng)
    labels = label_maps[int(rng.integers(len(label_maps)))]
    piece = random_box(labels.shape, int(FIELD_PX * rng.uniform(0.58, 1.25)), rng)
    layout = resize_labels(filled(labels[piece.slices]), (FIELD_PX, FIELD_PX)).astype(np.float32)
    return painted(wobbled(layout, (12, 5), rng.uniform(0, 0.25), rng).astype(np.uint32), rng)


def random_box(shape: tuple[int, ...], side_px: int, rng: np.random.Generator) -> Box:
    top, left = (int(rng.integers(max(size - side_px, 0) + 1)) for size in shape)
    return Box.of((side_px, side_px), top, left).intersect(Box.of(shape))


class _Painter:
    def __init__(self, labels: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, self._shape = rng, labels.shape
        self._cells: np.ndarray = cc3d.connected_components(labels, connectivity=4)
        outline = cv2.morphologyEx(
            self._cells.astype(np.float32), cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)
        )
        inside = ((outline == 0) & (labels != 0)).view(np.uint8)
        self._depth = cv2.GaussianBlur(cv2.distanceTransform(inside, cv2.DIST_L2, 5), (0, 0), 0.7)
        self._cytoplasm, self._membrane = rng.uniform(0.6, 0.85), rng.uniform(0.05, 0.4)
        self._membrane_px = rng.uniform(0.9, 2.6)
        self._image: np.ndarray = np.full(self._shape, self._cytoplasm, np.float32)

    def _field(self, low_px: float, high_px: float) -> np.ndarray:
        return smooth_field(self._shape, log_uniform(low_px, high_px, self._rng), self._rng)

    def _by_cell(self, low: float, high: float, share: float = 1) -> np.ndarray:
        """One random value for each cell, or 0 for all but `share` of them."""
        count = int(self._cells.max()) + 1
        values = self._rng.uniform(low, high, count) * (self._rng.random(count) < share)
        return values.astype(np.float32).take(self._cells)

    def _cover(self, opacity: np.ndarray, grey: float | np.ndarray) -> None:
        self._image += opacity * (grey - self._image)

    def _stain(self, opacity: np.ndarray) -> None:
        """Darken towards the grey of membranes."""
        self._cover(np.clip(opacity, 0, 1), np.minimum(self._image, self._membrane))

    def start_from(self, image: np.ndarray) -> None:
        self._image = image.astype(np.float32) / 255
        self._membrane, self._cytoplasm = np.percentile(self._image, [4, 75]).tolist()

    def restain_cells(self) -> None:
        rng = self._rng
        shade = self._by_cell(-0.1, 0.1) + self._by_cell(0.2, 0.6, rng.uniform(0, 0.15))
        self._cover(cv2.GaussianBlur(shade, (0, 0), 1), self._membrane)
        line = ramp(self._depth, self._membrane_px + 0.5, 0) * (1 + 0.3 * self._field(5, 20))
        self._cover(rng.uniform(-0.1, 0.6) * line, 0.6 * self._membrane)

    def open_gaps(self) -> None:
        """Fixation leaves anything from no space between cells to wide, bright lakes."""
        rng = self._rng
        if rng.random() < 0.45:
            rounded = cv2.GaussianBlur(self._depth, (0, 0), 3)
            corners = ramp(rounded, 2.0, 1.0) * rng.uniform(0, 3)
            lakes = np.maximum(self._field(8, 25) - 0.5, 0) * log_uniform(0.3, 3, rng)
            self._depth -= rng.uniform(0.3, 1.5) + corners + lakes
        self._gap_grey = rng.uniform(0.5, 1.1) * self._cytoplasm
        sizes = np.bincount(self._cells.reshape(-1))
        sheathed = (sizes > 2500) & (sizes < 30_000) & (rng.random(len(sizes)) < 0.15)
        sheath_px = sheathed * rng.uniform(5, 14, len(sizes)) * (rng.random() < 0.25)
        self._sheath_px = sheath_px.astype(np.float32).take(self._cells)
        self._depth -= self._sheath_px

    def paint_cytoplasm(self) -> None:
        rng = self._rng
        self._image += self._by_cell(-1, 1) * rng.uniform(0.01, 0.08) + 0.02 * self._field(10, 40)
        sizes = np.bincount(self._cells.reshape(-1)).take(self._cells)
        self._stain(ramp(sizes, 800, 50) * rng.uniform(0, 0.35))
        self._stain(self._by_cell(0.25, 0.7, rng.uniform(0, 0.15)))
        self._image += self._field(0.8, 2) * self._by_cell(0.4, 1) * rng.uniform(0.01, 0.07)
        flocks = self._field(1, 2.5) + 0.7 * self._field(3, 10) - self._by_cell(0.4, 2)
        self._stain(ramp(flocks, 0, 1.5) * rng.uniform(0.15, 0.8))

    def paint_filaments(self) -> None:
        """Microtubules, cut along their length and across it."""
        rng = self._rng
        for _ in range(2):
            lines = streaks(self._shape, rng.uniform(0.9, 1.6), rng.uniform(6, 25), rng)
            self._stain(ramp(lines, 0.7, 2.2) * self._by_cell(0.2, 0.7, 0.12))
        rings = self._discs(rng.uniform(1.4, 2.2), rng.uniform(10, 22), rng.uniform(0, 1))
        self._stain(rings * self._by_cell(0.4, 1, rng.uniform(0.1, 0.7)))

    def _discs(self, radius_px: float, spacing_px: float, hollow: float) -> np.ndarray:
        """Scattered discs with a rim, whose middles are clear by the share `hollow`."""
        rng = self._rng
        grid = np.mgrid[0 : self._shape[0] : spacing_px, 0 : self._shape[1] : spacing_px]
        centres = grid.reshape(2, -1).T
        centres += rng.uniform(0, max(spacing_px - 1.4 * radius_px, 2), centres.shape)
        y, x = np.minimum(centres[rng.random(len(centres)) < 0.8], np.array(self._shape) - 1).T
        away = np.ones(self._shape, np.uint8)
        away[y.astype(int), x.astype(int)] = 0
        outside = cv2.distanceTransform(away, cv2.DIST_L2, 5) - radius_px
        outside += 0.12 * radius_px * self._field(2, 4)
        strength = np.clip(0.8 + 0.25 * self._field(2, 5), 0, 1)
        return np.asarray(ramp(outside, 1, 0) * (1 - hollow * ramp(outside, -0.3, -1.5)) * strength)

    def paint_vesicles(self) -> None:
        rng = self._rng
        radius_px = rng.uniform(2.2, 4)
        clear = self._discs(radius_px, radius_px * rng.uniform(2.2, 3.2), rng.uniform(0.2, 1))
        cloud = ramp(self._field(12, 35) + self._by_cell(-0.5, 1.5), 0, 0.4)
        cloud *= self._by_cell(0.4, 0.95, rng.uniform(0.1, 0.5)) * ramp(self._depth, 1, 4)
        self._stain(cloud * (clear + rng.uniform(0, 0.3)))
        dense = self._discs(rng.uniform(4, 8), rng.uniform(20, 55), 0)
        self._stain(dense * self._by_cell(0.7, 1.2, 0.08) * ramp(self._depth, 2, 5))

    def _organelles(self, count: int, radii_px: tuple[float, float], stretch: float) -> np.ndarray:
        """The depth inside bent ellipses that lie within cells, and may press on their walls."""
        rng = self._rng
        drawn: np.ndarray = np.zeros(self._shape, np.uint8)
        places = np.argwhere(self._depth[::4, ::4] > _MIN_ORGANELLE_DEPTH_PX) * 4
        for y, x in rng.permutation(places)[:count].tolist():
            radius = min(log_uniform(*radii_px, rng), self._depth[y, x] * rng.uniform(0.7, 1.3))
            axes = int(radius * log_uniform(1, stretch, rng)), int(radius)
            reach, degrees = axes[0] + 4, rng.uniform(0, 180)
            top, left = max(y - reach, 0), max(x - reach, 0)
            window = np.s_[top : y + reach, left : x + reach]
            one = np.zeros_like(drawn[window])
            cv2.ellipse(one, (x - left, y - top), axes, degrees, 0, 360, (1,), -1)
            one &= self._cells[window] == self._cells[y, x]
            if not drawn[window][cv2.dilate(one, np.ones((5, 5), np.uint8)) > 0].any():
                drawn[window] |= one
        drawn = wobbled(drawn, (10,), 0.15, rng) & (self._depth > self._by_cell(2.5, 7))
        rounded = cv2.GaussianBlur(drawn.astype(np.float32), (0, 0), radii_px[0] / 3) > 0.5
        depth = cv2.distanceTransform(rounded.view(np.uint8), cv2.DIST_L2, 5)
        return cv2.GaussianBlur(depth, (0, 0), 0.6)

    def _count(self, per_megapixel: tuple[float, float]) -> int:
        return int(log_uniform(*per_megapixel, self._rng) * self._image.size / 1e6)

    def paint_reticulum(self) -> None:
        """Tubules, vacuoles and loose strands of membrane."""
        rng = self._rng
        for counts, radii_px, stretch in (((30, 400), (2, 5), 8), ((8, 120), (4, 14), 2)):
            depth = self._organelles(self._count(counts), radii_px, stretch)
            self._cover(ramp(depth, 0, 1), self._cytoplasm * rng.uniform(0.85, 1.2))
            wall_px = self._membrane_px * rng.uniform(0.6, 1.1)
            wall = ramp(depth, 0, 0.8) * ramp(depth, wall_px + 1.5, wall_px + 0.3)
            self._stain(wall * (rng.uniform(0.5, 1) + 0.2 * self._field(4, 10)))
        strands = ramp(np.abs(self._field(9, 16)), 0.09, 0.02) * ramp(self._field(7, 12), 1, 1.5)
        self._stain(strands * ramp(self._depth, 6, 12) * rng.uniform(0, 0.9))

    def paint_mitochondria(self) -> None:
        rng = self._rng
        for _ in range(2):
            depth = self._organelles(self._count((12, 70)), (10, 48), 2.6)
            span = self._cytoplasm - self._membrane
            if rng.random() < 0.5:
                folds = streaks(self._shape, rng.uniform(0.9, 2), rng.uniform(3, 14), rng)
            else:
                folds = 1.2 - 1.6 * np.abs(self._field(1.5, 4))
            cristae = np.tanh(folds * rng.choice([-1.2, 1.2])) * rng.uniform(0.06, 0.4)
            cristae *= np.clip(0.8 + 0.4 * self._field(8, 20), 0, 1.5)
            matrix = (
                rng.uniform(0.05, 0.65) + 0.06 * self._field(8, 30) + 0.06 * self._field(0.7, 1.5)
            )
            self._cover(ramp(depth, 0, 1), self._membrane + span * (matrix + cristae))
            wall_px = rng.uniform(1, 3.5)
            wall = ramp(depth, 0, 0.8) * ramp(depth, wall_px + 1.5, wall_px)
            self._stain(wall * (rng.uniform(0.4, 1.2) + 0.2 * self._field(5, 15)))

    def paint_densities(self) -> None:
        """The dark fuzz beside synapses."""
        reach_px = self._rng.uniform(4, 12)
        patches = ramp(self._field(8, 16), 1.3, 1.9) * self._by_cell(0.5, 1.1, 0.5)
        self._stain(patches * ramp(self._depth + 1.5 * self._field(1, 3), reach_px, reach_px / 3))

    def paint_dark_sheets(self) -> None:
        """Dark glia between neurons. They are as thick as a synapse, but longer and smoother."""
        rng = self._rng
        reach_px = ramp(self._field(20, 50), rng.uniform(-0.5, 1), 2) * rng.uniform(2, 14)
        sheets = ramp(self._depth - reach_px, 1, -0.5) * ramp(reach_px, 0, 1)
        self._stain(sheets * (rng.uniform(0.6, 1) + 0.1 * self._field(1, 3)))

    def paint_synapses(self) -> np.ndarray:
        """Vesicles crowd one side. The density lies opposite in mammals, and with them in flies."""
        rng = self._rng
        sizes = np.bincount(self._cells.reshape(-1)).take(self._cells)
        on_wall = (np.abs(self._depth - 1) < 0.5) & (sizes > 1500) & (self._sheath_px == 0)
        is_fly, radius_px = rng.random() < 0.6, rng.uniform(2.2, 4)
        vesicles = self._discs(radius_px, radius_px * rng.uniform(2, 2.8), rng.uniform(0.2, 0.9))
        fuzz, zones = self._field(1.5, 3), np.zeros(self._shape, bool)
        rows, columns = np.indices(self._shape, np.float32)
        for y, x in rng.permutation(np.argwhere(on_wall))[: self._count((15, 45))]:
            sender = self._cells == self._cells[y, x]
            away_px = np.hypot(rows - y, columns - x) + 1.5 * fuzz
            half_px = rng.uniform(8, 22) if is_fly else rng.uniform(12, 36)
            beyond_px = cv2.distanceTransform((~sender).view(np.uint8), cv2.DIST_L2, 5)
            cleft_px = np.where(sender, self._depth, beyond_px)
            along = ramp(away_px / half_px, 1.2, 0.7)
            cloud = ramp(away_px, half_px + rng.uniform(15, 50), half_px) * ramp(self._depth, 1, 4)
            self._stain(sender * cloud * (rng.uniform(0.4, 0.9) * vesicles + rng.uniform(0, 0.3)))
            thick_px, thin_px = rng.uniform(5, 11), rng.uniform(1.5, 4.5)
            reach_px = np.where(sender == is_fly, thick_px * (1 + 0.25 * fuzz), thin_px).clip(1)
            density = ramp(cleft_px, 1.2 * reach_px, 0.5 * reach_px) * along
            self._cover(density * rng.uniform(0.7, 1), self._membrane * rng.uniform(0.3, 1.1))
            zones |= density > 0.4
        return zones

    def paint_membranes(self) -> None:
        rng = self._rng
        width_px = self._membrane_px * np.exp(0.2 * self._field(5, 20))
        self._cover(ramp(self._depth, 0, -1), self._gap_grey)
        line = ramp(self._depth, width_px + 0.6, width_px - 0.6) * ramp(self._depth, -1.2, -0.2)
        # Cut at a slant, a membrane is a wide and faint smear.
        smear = np.minimum(cv2.GaussianBlur(line, (0, 0), rng.uniform(2, 4.5)) * 1.4, 0.75)
        slanted = ramp(self._field(8, 22), rng.uniform(0, 1.2), 1.8)
        strength = np.clip(0.95 + rng.uniform(0.05, 0.25) * self._field(3, 12), 0.25, 1)
        self._stain((line + slanted * (smear - line)) * strength)
        layers = 0.06 * np.sin(self._depth * rng.uniform(1.2, 2.5))
        sheath = (self._sheath_px > 0) * ramp(self._depth, 1, 0)
        self._cover(sheath, rng.uniform(0.4, 1) * self._membrane + layers)

    def blur_and_grain(self, most_blur_px: float = 1.2) -> None:
        rng = self._rng
        self._image = cv2.GaussianBlur(self._image, (0, 0), rng.uniform(0.4, most_blur_px))
        self._image += self._field(0.4, 0.9) * log_uniform(0.005, 0.08, rng)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        image = np.clip(255 * self._image, 0, 255).astype(np.uint8)
        return image, np.where(self._depth > 0.6, self._cells, 0)

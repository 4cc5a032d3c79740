"""Laying a neighbouring section over an image."""

from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.core.resample import interpolate, nearest, resize, scaled_shape

_CELL_NM = 24
_MAX_SHIFT_NM = 720
_MIN_SIDE_CELLS = 24
# Unrelated tissue reaches about 4 somewhere among all the shifts that are tried.
_MIN_SIGNIFICANCE = 6.0
_CELLS_PER_SAMPLE = 9
_FLOW_SMOOTHING_CELLS = 2.5


@dataclass(frozen=True)
class Overlay:
    positions: np.ndarray
    """(y, x, 2): where each cell of the image lies in the neighbour, as shares of its sides."""

    def __call__(
        self, plane: np.ndarray, shape: tuple[int, ...], is_labels: bool = False
    ) -> np.ndarray:
        """A plane of the neighbour, of any resolution, as it lies over an image of `shape`."""
        at = self._at(shape) * np.array(plane.shape, np.float32) - np.float32(0.5)
        return nearest(plane, at) if is_labels else interpolate(plane, at, cv2.INTER_LINEAR)

    def covers(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray((np.abs(self._at(shape) - 0.5) < 0.5).all(axis=-1))

    def _at(self, shape: tuple[int, ...]) -> np.ndarray:
        return cv2.resize(self.positions, (shape[1], shape[0]), interpolation=cv2.INTER_LINEAR)


def overlay(image: np.ndarray, neighbour: np.ndarray, pixel_nm: float) -> Overlay | None:
    """None unless the two show the same tissue, within about 0.7 um. They share their polarity."""
    own, other = (_band_passed(picture, pixel_nm) for picture in (image, neighbour))
    if own.shape != other.shape or min(own.shape) < _MIN_SIDE_CELLS:
        return None
    reach = min(round(_MAX_SHIFT_NM / _CELL_NM), min(own.shape) // 4)
    middle = own[reach:-reach, reach:-reach]
    _, correlation, _, (x, y) = cv2.minMaxLoc(
        cv2.matchTemplate(other, middle, cv2.TM_CCOEFF_NORMED)
    )
    if not correlation * np.sqrt(middle.size / _CELLS_PER_SAMPLE) > _MIN_SIGNIFICANCE:
        return None
    grid = np.moveaxis(np.indices(own.shape, np.float32), 0, -1) + np.array(
        [y - reach, x - reach], np.float32
    )
    # From section to section, each profile drifts its own way.
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    finder.setFinestScale(0)
    finder.setPatchSize(12)
    finder.setPatchStride(4)
    finder.setVariationalRefinementIterations(0)  # The flow is smoothed below.
    pair = [np.clip(p * 45 + 128, 0, 255).astype(np.uint8) for p in (own, interpolate(other, grid))]
    flow = finder.calc(pair[0], pair[1], np.zeros((*own.shape, 2), np.float32))
    grid += cv2.GaussianBlur(flow, (0, 0), _FLOW_SMOOTHING_CELLS)[..., ::-1]
    return Overlay(((grid + 0.5) / own.shape).astype(np.float32))


def _band_passed(image: np.ndarray, pixel_nm: float) -> np.ndarray:
    cells = resize(
        image.astype(np.float32, copy=False), scaled_shape(image.shape, pixel_nm / _CELL_NM)
    )
    detail = cv2.GaussianBlur(cells, (0, 0), 0.7) - cv2.GaussianBlur(cells, (0, 0), 5)
    return np.asarray(detail / (detail.std() or 1), np.float32)

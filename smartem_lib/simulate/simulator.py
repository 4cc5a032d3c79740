"""A simulated microscope."""

import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.geometry import Box, StagePosition
from smartem_lib.core.resample import interpolate, pixel_map
from smartem_lib.microscope.protocol import Ledger
from smartem_lib.microscope.ways import pattern_seconds
from smartem_lib.simulate.noise import Noise, add_noise, record
from smartem_lib.simulate.truth import Truth
from smartem_lib.wafer.grid import Mosaic

SETTLING_NS = 500
_UNSETTLED_SIGNAL = 0.6
_WINDOW_MARGIN_PX = 3


def unsettled(signal: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The edge artefact of a fast rescan: the mask's outermost pixels are too dark."""
    settled = cv2.erode(mask.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
    return np.where(settled, signal, signal * _UNSETTLED_SIGNAL)


class FieldScanner:
    """Scans of one noise-free field. Benchmarks use it alone, without a stage."""

    def __init__(
        self,
        clean: np.ndarray,
        rng: np.random.Generator,
        noise: Noise,
        overheads: Overheads,
        ledger: Ledger | None = None,
        seen_by_rescans: np.ndarray | None = None,
        settling_ns: float = SETTLING_NS,
    ) -> None:
        self.ledger, self._settling_ns = ledger or Ledger(), settling_ns
        self._clean, self._rng, self._noise, self._overheads = clean, rng, noise, overheads
        self._seen_by_rescans = clean if seen_by_rescans is None else seen_by_rescans

    def scan(self, dwell_ns: float) -> np.ndarray:
        self._charge(self._clean.size * dwell_ns, self._overheads.frame_seconds(self._clean.size))
        return record(add_noise(self._clean, dwell_ns, self._rng, *self._noise))

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        overhead_s = min(pattern_seconds(mask, self._overheads).values())
        self._charge(np.count_nonzero(mask) * dwell_ns, overhead_s)
        signal = self._seen_by_rescans
        signal = unsettled(signal, mask) if dwell_ns < self._settling_ns else signal
        if Noise(*self._noise).follows_lines:
            return np.asarray(record(add_noise(signal, dwell_ns, self._rng, *self._noise)) * mask)
        frame = np.zeros(mask.shape, np.uint16)
        frame[mask] = record(add_noise(signal[mask][None], dwell_ns, self._rng, *self._noise))[0]
        return frame

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        frame = np.zeros(self._clean.shape, np.uint16)
        for box in boxes:
            self._charge(box.area * dwell_ns * count, self._overheads.frame_seconds(box.area))
            clean = self._clean[box.slices]
            frame[box.slices] = record(add_noise(clean, dwell_ns * count, self._rng, *self._noise))
        return frame

    def _charge(self, beam_ns: float, overhead_s: float) -> None:
        self.ledger.beam_seconds += float(beam_ns) * 1e-9
        self.ledger.wall_seconds += float(beam_ns) * 1e-9 + overhead_s


class Simulator:
    """Images a specimen with a real instrument's flaws. Nothing waits: time is only counted."""

    def __init__(self, truth: Truth, overheads: Overheads, visit: int = 0) -> None:
        """Another `visit` gives fresh noise at the same places."""
        self.ledger = Ledger()
        self._truth, self._overheads, self._visit = truth, overheads, visit
        self._mosaic: Mosaic
        self._field: FieldScanner

    def check(self, mosaics: Sequence[Mosaic], dwells_ns: Sequence[float]) -> None:
        """The stage has no limits, but a damaged specimen or frame of noise should stop the run
        now."""
        add_noise(np.zeros((1, 1), np.float32), 1, np.random.default_rng(0), *self._truth.noise)
        for mosaic in mosaics:
            self._truth.specimen.image(mosaic.index, Box(0, 0, 1, 1))

    def begin_mosaic(self, mosaic: Mosaic, position: StagePosition) -> None:
        self._mosaic = mosaic
        self.ledger.wall_seconds += self._overheads.section_s
        self._arrive(position)

    def move_to(self, position: StagePosition) -> None:
        self.ledger.wall_seconds += self._overheads.move_s
        self._arrive(position)

    def _arrive(self, position: StagePosition) -> None:
        mosaic, settings = self._mosaic, self._truth.settings
        aimed_at = np.round(mosaic.section_point(position) * 2) / 2
        gain, brightness = self._drift(aimed_at)
        margin = math.ceil(np.abs(settings.rescan_offset_px).max()) + 1
        frame = Box.of(mosaic.tile_shape)
        positions, source = pixel_map(
            self._truth.tile_to_specimen(mosaic, aimed_at), frame.grow(margin)
        )
        window = self._truth.specimen.image(mosaic.index, source.grow(_WINDOW_MARGIN_PX))
        if (shrink := mosaic.pixel_nm / self._truth.specimen.pixel_nm) > 1.2:
            window = cv2.GaussianBlur(window, (0, 0), 0.4 * shrink)
        wide = interpolate(window * gain + brightness, positions + _WINDOW_MARGIN_PX)
        down, right = np.array(settings.rescan_offset_px) + frame.centre + margin
        self._field = FieldScanner(
            wide[frame.shift(margin, margin).slices],
            self._truth.tile_rng(2, mosaic, *aimed_at, self._visit),
            self._truth.noise,
            self._overheads,
            self.ledger,
            cv2.getRectSubPix(wide, mosaic.tile_shape[::-1], (right, down)),
        )

    def _drift(self, aimed_at: np.ndarray) -> tuple[float, float]:
        """Gain and brightness wander over the wafer, and step a little between tiles."""
        index = self._mosaic.index
        wander = np.sin(index / 3 + aimed_at[0] / 5000 + np.array([0, 2]))
        change = self._truth.settings.brightness_drift * (
            wander + self._truth.rng(3, index, *aimed_at).normal(0, 0.7, 2)
        )
        left = 0.5 ** (index / (self._truth.settings.contrast_halves_after or math.inf))
        return float(left * (1 + change[0])), float(128 * (change[1] + 1 - left))

    def describe(self) -> dict[str, Any]:
        """Its settings are in the acquisition's record already."""
        return {}

    def refocus(self) -> None:
        """The simulated beam is always in focus."""

    def scan(self, dwell_ns: float) -> np.ndarray:
        return self._field.scan(dwell_ns)

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        return self._field.rescan(mask, dwell_ns)

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        return self._field.scan_boxes(boxes, dwell_ns, count)

    def recover(self) -> None:
        """The simulator has no faults to recover from."""

    def close(self) -> None:
        """The simulated beam is on only during a scan."""

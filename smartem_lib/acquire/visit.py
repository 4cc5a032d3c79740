"""One visit to a tile, with bounded answers to what can go wrong during it."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from smartem_lib.acquire.quality import find_defect
from smartem_lib.acquire.tile import (
    DecisionError,
    Rounds,
    TileBefore,
    begin_tile,
    first_scan,
)
from smartem_lib.config.acquisition import Faults
from smartem_lib.config.group import MIN_DWELL_NS
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.microscope.protocol import Microscope, MicroscopeFault
from smartem_lib.microscope.ways import box_around
from smartem_lib.store.scans import Rescan, TileScans

T = TypeVar("T")


class _DoseCapError(SmartEMError):
    pass


def retrying(
    action: Callable[[], T],
    faults: Faults,
    on: type[SmartEMError],
    recover: Callable[[], None] | None = None,
) -> T:
    attempt = 0
    while True:
        try:
            if attempt and recover:
                recover()
            return action()
        except on as error:
            if attempt == faults.retries:
                raise
            log.warning("%s Trying again (%d of %d).", error, attempt + 1, faults.retries)
            time.sleep(faults.retry_wait_s * 2**attempt)
            attempt += 1


class Visit:
    """A scanner that retries after faults, and never exceeds the dose cap."""

    def __init__(
        self, microscope: Microscope, imaging: Imaging, faults: Faults, label: str
    ) -> None:
        self.flags: list[str] = []
        self.idle_seconds = 0.0
        self._microscope, self._label = microscope, label
        self._imaging, self._faults = imaging, faults
        self._dose_ns = np.zeros(imaging.tile_shape, np.float32)

    def _dose_left_ns(self, box: Box | None = None) -> float:
        most_ns = self._dose_ns[box.slices if box else ...].max()
        return self._faults.max_dose_ns - float(most_ns)

    def attempt(self, action: Callable[[], T], dose_ns: float = 0, box: Box | None = None) -> T:
        def dosed() -> T:
            if not dose_ns:
                return action()
            if dose_ns > self._dose_left_ns(box) + 1e-2:
                raise _DoseCapError(
                    f"{self._label}: failed scans have used up faults.max_dose_ns. "
                    "Check the microscope, then run again."
                )
            # A scan that fails may still have exposed the tissue.
            self._dose_ns[box.slices if box else ...] += dose_ns
            return action()

        return retrying(dosed, self._faults, MicroscopeFault, self._microscope.recover)

    def scan(self, dwell_ns: float) -> np.ndarray:
        return self.attempt(lambda: self._microscope.scan(dwell_ns), dwell_ns)

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        rescan = partial(self._microscope.rescan, mask, dwell_ns)
        return self.attempt(rescan, dwell_ns, box_around(mask) if mask.any() else None)

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        """Each box is retried on its own, so that a fault does not expose the others again."""
        frame = np.zeros(self._imaging.tile_shape, np.uint16)
        for box in boxes:
            scan = partial(self._microscope.scan_boxes, [box], dwell_ns, count)
            frame[box.slices] = self.attempt(scan, dwell_ns * count, box)[box.slices]
        return frame

    def image(self, rounds: Rounds, before: "Future[TileBefore | None]") -> TileScans:
        scans = self._first_scan(rounds)
        scanned_at, studied = time.perf_counter(), before.result()
        self.idle_seconds = time.perf_counter() - scanned_at
        try:
            self.idle_seconds += rounds.rescan(self, scans, studied)
        except _DoseCapError:
            self._flag("dose_capped", "rescans stopped at faults.max_dose_ns")
        except DecisionError as error:
            dwell_ns = min(self._imaging.full_dwell_ns, self._dose_left_ns())
            self._flag(
                "decision_failed", f"{error}; finishing with a uniform {dwell_ns:.0f} ns scan"
            )
            if dwell_ns >= MIN_DWELL_NS:
                self.add_scan(scans, dwell_ns)
        return scans

    def add_scan(self, scans: TileScans, dwell_ns: float) -> None:
        """Of the whole tile, unless that would pass the cap on the dose."""
        if dwell_ns > self._dose_left_ns():
            return self._flag("dose_capped", "it needs a further scan, beyond faults.max_dose_ns")
        return scans.rescans.append(
            Rescan(self.scan(dwell_ns), np.ones(scans.scan.shape, bool), dwell_ns)
        )

    def _first_scan(self, rounds: Rounds) -> TileScans:
        imaging, faults = self._imaging, self._faults
        rejected: list[np.ndarray] = []
        scan = first_scan(self, imaging, rounds.begin)
        while defect := find_defect(scan, imaging.pixel_nm, faults):
            if len(rejected) == faults.retakes or self._dose_left_ns() < imaging.most_dose_ns:
                self._flag(defect, f"still so after {len(rejected)} retakes")
                break
            log.warning("%s: %s, so it is refocused and retaken.", self._label, defect)
            rejected.append(scan)
            self.attempt(self._microscope.refocus)
            scan = first_scan(self, imaging, rounds.begin)
        return replace(begin_tile(scan, imaging), rejected=rejected)

    def _flag(self, flag: str, detail: str) -> None:
        self.flags.append(flag)
        log.warning("%s: flagged %s: %s.", self._label, flag, detail)

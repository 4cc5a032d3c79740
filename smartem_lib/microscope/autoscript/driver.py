"""The microscope protocol, carried out with AutoScript."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from smartem_lib.config.acquisition import Faults, Instrument, Pattern
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, StagePosition
from smartem_lib.microscope.autoscript.console import (
    console_checks,
    describe_instrument,
    reset_console,
)
from smartem_lib.microscope.autoscript.frames import checked_pixels, field_size_m, resolution
from smartem_lib.microscope.autoscript.limits import check_plan
from smartem_lib.microscope.autoscript.link import Connection
from smartem_lib.microscope.autoscript.motion import axes_astray, current_axes, safe_moves
from smartem_lib.microscope.autoscript.patterns import Patterns
from smartem_lib.microscope.autoscript.tuning import tune
from smartem_lib.microscope.protocol import Check, Ledger
from smartem_lib.microscope.ways import quickest_pattern
from smartem_lib.wafer.grid import Mosaic


class AutoScript:
    def __init__(self, settings: Instrument, faults: Faults) -> None:
        self.ledger = Ledger()
        self._settings, self._faults = settings, faults
        self._link = Connection(settings, self.ledger)
        self._patterns = Patterns(self._link, settings.application_file)
        self._mosaic: Mosaic | None = None
        self._target: StagePosition
        self._longest_route: list[dict[str, float]] = []

    def check(self, mosaics: Sequence[Mosaic], dwells_ns: Sequence[float]) -> None:
        with self._link.call("the check of the plan") as client:
            check_plan(client, self._settings, mosaics, dwells_ns)
            if dwells_ns and any(mosaic.imaging.round_dwells_ns for mosaic in mosaics):
                self._patterns.choose_application_file(client)

    def begin_mosaic(self, mosaic: Mosaic, position: StagePosition) -> None:
        self._mosaic, sroi = mosaic, mosaic.sroi
        self._set_frame(mosaic)
        self._move(position)
        with self._link.call(f"the stored settings of {mosaic.name}") as client:
            beam = client.beams.electron_beam
            stigmator = sroi.stigmator and self._link.structures.Point(*sroi.stigmator)
            for setting, value in (
                (beam.working_distance, sroi.focus_m),
                (beam.stigmator, stigmator),
                (client.detector.contrast, sroi.contrast),
                (client.detector.brightness, sroi.brightness),
            ):
                if value is not None:
                    setting.value = value
        self._tune(self._settings.section_autofunctions)

    def move_to(self, position: StagePosition) -> None:
        self._move(position)
        self._tune(self._settings.tile_autofunctions)

    def refocus(self) -> None:
        self._tune(["contrast", "focus"])

    def _tune(self, names: Sequence[str]) -> None:
        max_change_m = self._settings.max_focus_change_um * 1e-6
        self.ledger.flags += tune(self._link, names, self._faults.retries, max_change_m)

    def _move(self, position: StagePosition) -> None:
        with self._link.call("a stage move") as client:
            client.beams.electron_beam.blank()
            moves = list(safe_moves(current_axes(client), position))
            self._target, self._longest_route = position, max(self._longest_route, moves, key=len)
            for axes in moves:
                target = self._link.structures.StagePosition(**axes, coordinate_system="Raw")
                client.specimen.stage.absolute_move(target)

    def _set_frame(self, mosaic: Mosaic) -> None:
        with self._link.call("the frame settings") as client:
            self._select_view(client)
            beam = client.beams.electron_beam
            self._rest(client)
            reset_console(self._link, client)
            beam.turn_on()
            beam.scanning.resolution.value = resolution(mosaic)
            beam.scanning.bit_depth = 16
            beam.horizontal_field_width.value = field_size_m(mosaic)[1]
            lowest = beam.scanning.rotation.limits.min
            beam.scanning.rotation.value = (
                lowest + (mosaic.sroi.scan_rotation_rad - lowest) % math.tau
            )

    def _select_view(self, client: Any) -> None:
        client.imaging.set_active_view(1)
        client.imaging.set_active_device(self._link.enums.ImagingDevice.ELECTRON_BEAM)

    def _current_mosaic(self) -> Mosaic:
        if self._mosaic is None:
            raise RuntimeError("begin_section comes before any scan")
        return self._mosaic

    def scan(self, dwell_ns: float) -> np.ndarray:
        mosaic = self._current_mosaic()
        settings = self._link.structures.GrabFrameSettings(
            resolution=resolution(mosaic), dwell_time=dwell_ns * 1e-9, bit_depth=16
        )
        image = self._grab(settings, math.prod(mosaic.tile_shape) * dwell_ns)
        return checked_pixels(image, mosaic.tile_shape)

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        mosaic, structures = self._current_mosaic(), self._link.structures
        frame, (rows, columns) = np.zeros(mosaic.tile_shape, np.uint16), mosaic.tile_shape
        for box in boxes:
            area = np.divide([box.left, box.top, *box.shape[::-1]], [columns, rows] * 2)
            settings = structures.GrabFrameSettings(
                resolution=resolution(mosaic),
                dwell_time=dwell_ns * 1e-9,
                bit_depth=16,
                reduced_area=structures.Rectangle(*area.tolist()),
                line_integration=count,
            )
            pixels = checked_pixels(
                self._grab(settings, box.area * dwell_ns * count), frame.shape, box.shape
            )
            # It is not documented whether a reduced-area grab comes alone or within its frame.
            frame[box.slices] = pixels[box.slices] if pixels.shape == frame.shape else pixels
        return frame

    def _grab(self, settings: Any, beam_ns: float) -> Any:
        with self._link.call("a scan") as client:
            self._select_view(client)
            client.beams.electron_beam.unblank()
            self.ledger.beam_seconds += beam_ns * 1e-9
            image = client.imaging.grab_frame(settings)
            client.beams.electron_beam.blank()
            return image

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        return self.rescan_by(quickest_pattern(mask, self._settings.overheads), mask, dwell_ns)

    def rescan_by(self, pattern: Pattern, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        beam_seconds = float(np.count_nonzero(mask) * dwell_ns * 1e-9)
        with self._link.call("a rescan") as client:
            self._select_view(client)
            self._patterns.create(
                client, pattern, mask, dwell_ns * 1e-9, field_size_m(self._current_mosaic())
            )
            client.beams.electron_beam.unblank()
            self.ledger.beam_seconds += beam_seconds
            frame = self._patterns.run(client, mask, beam_seconds)
            self._rest(client)
            return frame

    def set_blanked(self, blanked: bool) -> None:
        with self._link.call("blanking") as client:
            beam = client.beams.electron_beam
            (beam.blank if blanked else beam.unblank)()

    def describe(self) -> dict[str, Any]:
        with self._link.call("reading the instrument's settings") as client:
            return describe_instrument(client)

    def self_checks(self) -> Iterator[Check]:
        about = self.describe()
        with self._link.call("reading the console") as client:
            console = console_checks(self._link, client)
            astray = axes_astray(current_axes(client), self._target)
            self._patterns.choose_application_file(client)
        yield from console
        yield Check(
            "The instrument tells its identity, voltage, current and detector",
            all(about.values()),
            ", ".join(f"{key} {value}" for key, value in about.items()),
        )
        route = ", then ".join(" and ".join(axes) for axes in self._longest_route)
        yield Check(
            "The stage arrives on every axis, moved one after another",
            not astray,
            f"moved {route}" + (f"; {', '.join(astray)} did not arrive" if astray else ""),
        )
        yield Check(
            "A pattern runs under the application file, and gives a new frame",
            self._patterns.last_start is not None,
            f"{self._patterns.application_file}; {self._patterns.last_start or 'none did'}",
        )

    def _rest(self, client: Any) -> None:
        client.beams.electron_beam.blank()
        # A pattern that has yet to start is idle too.
        if self._patterns.is_pending or not self._patterns.is_idle(client):
            client.patterning.stop()
            self._patterns.is_pending = False
        client.patterning.clear_patterns()

    def recover(self) -> None:
        self._link.drop()
        with self._link.call("recovery") as client:
            self._rest(client)
        if self._mosaic:
            self._set_frame(self._mosaic)

    def close(self) -> None:
        if not self._link.has_connected:
            return
        for attempt in range(self._faults.retries + 2):
            try:
                with self._link.call("blanking") as client:
                    return self._rest(client)
            except SmartEMError:
                time.sleep(self._faults.retry_wait_s * min(attempt, 1))
            finally:
                self._link.drop()
        raise SmartEMError(
            "THE BEAM MAY STILL BE ON: the microscope could not be reached to blank it. "
            "Stop patterning and blank the beam at the console."
        )

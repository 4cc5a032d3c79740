"""The driver for Thermo Fisher SEMs. It has met a strict fake of the API, but no hardware."""

import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from smartem_lib.config.acquisition import Faults
from smartem_lib.config.acquisition import Microscope as Settings
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.microscope.autoscript.link import Link
from smartem_lib.microscope.autoscript.tuning import tune
from smartem_lib.microscope.protocol import Ledger, MicroscopeFault
from smartem_lib.readers.srois.sroi import StagePosition
from smartem_lib.wafer.grid import Section

_AXES = ("x", "y", "z", "r", "t")
_POLL_S = 0.01
_PATTERN_GRACE_S = 60
_MILLING_DEPTH_M = 1e-9  # Required, but the dwell and pass count that are set later override it.
_DWELL_TOLERANCE = 0.05


class AutoScript:
    def __init__(self, settings: Settings, faults: Faults) -> None:
        self.ledger = Ledger()
        self._settings, self._faults = settings, faults
        self._link = Link(settings, self.ledger)
        self._section: Section | None = None

    def check(self, sections: Sequence[Section], dwells_ns: Sequence[float]) -> None:
        with self._link.call("the check of the plan") as client:
            beam = client.beams.electron_beam
            for dwell_ns in dwells_ns:
                _require("The dwell", dwell_ns * 1e-9, _limits(beam.scanning.dwell_time), "s")
            stage_limits = self._stage_limits(client.specimen.stage)
            available = beam.scanning.resolution.available_values
            for section in sections:
                if _resolution(section) not in available:
                    raise SmartEMError(
                        f"The microscope has no {_resolution(section)} frame. Set "
                        "imaging.tile_width_px and tile_height_px to one of: "
                        f"{', '.join(available)}."
                    )
                _require(
                    "The field width",
                    _field_m(section)[1],
                    _limits(beam.horizontal_field_width),
                    "m",
                )
                if section.sroi.focus_m is not None:
                    _require(
                        f"The focus of {section.name}",
                        section.sroi.focus_m,
                        _limits(beam.working_distance),
                        "m",
                    )
                for position in _outermost_positions(section):
                    _check_position(position, stage_limits, section.name)

    def _stage_limits(self, stage: Any) -> dict[str, list[tuple[float, float]]]:
        limits: dict[str, list[tuple[float, float]]] = {
            axis: [(low * 1e-3, high * 1e-3)]
            for axis, (low, high) in self._settings.stage_limits_mm.items()
        }
        if hasattr(stage, "get_axis_limits"):
            for axis in "xyzt":
                reported = stage.get_axis_limits(axis)
                limits.setdefault(axis, []).append((reported.min, reported.max))
        if not {"x", "y", "z"} <= set(limits):
            raise SmartEMError(
                "This AutoScript version reports no stage limits. Give x, y and z in "
                "microscope.stage_limits_mm, so that the plan can be checked before any move."
            )
        return limits

    def begin_section(self, section: Section, position: StagePosition) -> None:
        self._section, sroi = section, section.sroi
        self._move(position)
        self._set_frame(section)
        with self._link.call(f"the stored settings of {section.name}") as client:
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
        axes = {axis: v for axis, v in zip(_AXES, position, strict=True) if v is not None}
        with self._link.call("a stage move") as client:
            client.beams.electron_beam.blank()
            target = self._link.structures.StagePosition(**axes, coordinate_system="Raw")
            client.specimen.stage.absolute_move(target)

    def _set_frame(self, section: Section) -> None:
        with self._link.call("the frame settings") as client:
            self._select_view(client)
            beam = client.beams.electron_beam
            beam.turn_on()
            beam.scanning.resolution.value = _resolution(section)
            beam.scanning.bit_depth = 16
            beam.horizontal_field_width.value = _field_m(section)[1]
            lowest = beam.scanning.rotation.limits.min
            beam.scanning.rotation.value = (
                lowest + (section.sroi.scan_rotation_rad - lowest) % math.tau
            )

    def _select_view(self, client: Any) -> None:
        client.imaging.set_active_view(1)
        client.imaging.set_active_device(self._link.enums.ImagingDevice.ELECTRON_BEAM)

    def _current_section(self) -> Section:
        if self._section is None:
            raise RuntimeError("begin_section comes before any scan")
        return self._section

    def scan(self, dwell_ns: float) -> np.ndarray:
        section = self._current_section()
        settings = self._link.structures.GrabFrameSettings(
            resolution=_resolution(section), dwell_time=dwell_ns * 1e-9, bit_depth=16
        )
        image = self._grab(settings, math.prod(section.tile_shape) * dwell_ns)
        return _pixels(image, section.tile_shape)

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        section, structures = self._current_section(), self._link.structures
        frame, (rows, columns) = np.zeros(section.tile_shape, np.uint16), section.tile_shape
        for box in boxes:
            area = np.divide([box.left, box.top, *box.shape[::-1]], [columns, rows] * 2)
            settings = structures.GrabFrameSettings(
                resolution=_resolution(section),
                dwell_time=dwell_ns * 1e-9,
                bit_depth=16,
                reduced_area=structures.Rectangle(*area.tolist()),
                line_integration=count,
            )
            pixels = _pixels(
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
        section, beam_seconds = self._current_section(), np.count_nonzero(mask) * dwell_ns * 1e-9
        with self._link.call("a rescan") as client:
            self._select_view(client)
            self._create_pattern(client, mask, dwell_ns * 1e-9)
            client.beams.electron_beam.unblank()
            self.ledger.beam_seconds += float(beam_seconds)
            # `run` would block inside the vendor's code, out of reach of Ctrl-C.
            client.patterning.start()
            deadline = time.monotonic() + 2 * beam_seconds + _PATTERN_GRACE_S
            while client.patterning.state != self._link.enums.PatterningState.IDLE:
                if time.monotonic() > deadline:
                    raise MicroscopeFault("A rescan pattern did not finish.")
                time.sleep(_POLL_S)
            image = client.imaging.get_image()
            self._rest(client)
            return _pixels(image, section.tile_shape)

    def _create_pattern(self, client: Any, mask: np.ndarray, dwell_s: float) -> None:
        with tempfile.TemporaryDirectory() as folder:
            bitmap = Path(folder) / "rescan.bmp"
            # It must be 24-bit: green 0 blanks a pixel, and blue scales its dwell.
            Image.fromarray(mask.astype(np.uint8) * 255).convert("RGB").save(bitmap)
            definition = self._link.structures.BitmapPatternDefinition.load(str(bitmap))
        height_m, width_m = _field_m(self._current_section())
        client.patterning.set_default_beam_type(self._link.enums.BeamType.ELECTRON)
        client.patterning.clear_patterns()
        pattern = client.patterning.create_bitmap(
            0, 0, width_m, height_m, _MILLING_DEPTH_M, definition
        )
        pattern.dwell_time = dwell_s
        pattern.pass_count = 1
        pattern.scan_type = self._link.enums.PatternScanType.RASTER
        # Dwell, passes and time are coupled, so setting one can change the others.
        longest_s = mask.size * dwell_s * (1 + _DWELL_TOLERANCE) + 1
        if (
            pattern.pass_count != 1
            or abs(pattern.dwell_time / dwell_s - 1) > _DWELL_TOLERANCE
            or pattern.time > longest_s
        ):
            raise SmartEMError(
                f"The microscope changed a rescan of one pass at {dwell_s * 1e9:.0f} ns to "
                f"{pattern.pass_count} at {pattern.dwell_time * 1e9:.0f} ns, lasting "
                f"{pattern.time:.1f} s, so it was not started. Use a multiple of 25 ns for each "
                "round, and check the patterning application file."
            )

    def _rest(self, client: Any) -> None:
        client.beams.electron_beam.blank()
        if client.patterning.state != self._link.enums.PatterningState.IDLE:
            client.patterning.stop()
        client.patterning.clear_patterns()

    def recover(self) -> None:
        self._link.drop()
        with self._link.call("recovery") as client:
            self._rest(client)
        if self._section:
            self._set_frame(self._section)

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


def _resolution(section: Section) -> str:
    return f"{section.tile_shape[1]}x{section.tile_shape[0]}"


def _field_m(section: Section) -> list[float]:
    return [side * section.pixel_nm * 1e-9 for side in section.tile_shape]


def _outermost_positions(section: Section) -> Iterator[StagePosition]:
    """Positions are linear along a row, so its two ends bound it."""
    for row, wanted in enumerate(section.wanted):
        for column in np.flatnonzero(wanted)[[0, -1]] if wanted.any() else ():
            centre = (
                np.multiply((row, column), section.step_px) + (np.array(section.tile_shape) - 1) / 2
            )
            yield section.stage_position(centre)


def _check_position(
    position: StagePosition, limits: dict[str, list[tuple[float, float]]], section: str
) -> None:
    for axis, value in zip(_AXES, position, strict=True):
        if value is not None:
            for ends in limits.get(axis, []):
                _require(
                    f"Stage {axis} on section {section}",
                    value,
                    ends,
                    "m" if axis in "xyz" else "rad",
                )


def _limits(setting: Any) -> tuple[float, float]:
    return setting.limits.min, setting.limits.max


def _require(what: str, value: float, limits: tuple[float, float], unit: str) -> None:
    if not limits[0] - 1e-15 <= value <= limits[1] + 1e-15:
        raise SmartEMError(
            f"{what} would be {value:.6g} {unit}, outside the limits of {limits[0]:.6g} to "
            f"{limits[1]:.6g}. Nothing has moved. Correct the S-ROI list or the imaging settings."
        )


def _pixels(image: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    pixels = np.array(image.data)
    if pixels.shape not in shapes:
        raise MicroscopeFault(f"The microscope sent {pixels.shape} pixels, not {shapes[-1]}.")
    # Some servers answer in 8 bits whatever is asked for.
    return pixels * np.uint16(257) if pixels.dtype == np.uint8 else pixels.astype(np.uint16)

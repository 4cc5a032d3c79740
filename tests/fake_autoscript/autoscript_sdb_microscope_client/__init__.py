"""A strict fake of AutoScript 4's client, written from public uses of its API."""

import math
from dataclasses import dataclass
from functools import wraps
from types import SimpleNamespace

import numpy as np
from autoscript_core.common import ApplicationServerException

from .enumerations import (
    BeamType,
    CoordinateSystem,
    ImagingDevice,
    PatterningState,
    PatternScanType,
    ScanningMode,
)
from .hardware import instrument
from .structures import AdornedImage, Limits, Misuse, Point, StagePosition, require

_RESOLUTIONS = ["256x256", "512x442", "1024x884", "1536x1024", "2048x1768", "4096x3536"]
_AXIS_LIMITS = {
    "x": Limits(-0.055, 0.055),
    "y": Limits(-0.055, 0.055),
    "z": Limits(0, 0.01),
    "t": Limits(-0.1, 1),
}


def remote(method):
    @wraps(method)
    def call(self, *arguments, **keywords):
        require(self._link.connected, f"{method.__name__} without a connection")
        instrument().calls.append(method.__name__)
        instrument().before_call(method.__name__)
        return method(self, *arguments, **keywords)

    return call


class Node:
    def __init__(self, link, **children):
        vars(self).update(_link=link, **children)

    def __getattr__(self, name):
        if name == "get_axis_limits":
            raise AttributeError(name)
        raise Misuse(f"{type(self).__name__} has no {name}")

    def __setattr__(self, name, value):
        require(isinstance(getattr(type(self), name, None), property), f"{name} cannot be set")
        super().__setattr__(name, value)


class Setting(Node):
    @property
    @remote
    def value(self):
        return instrument().values[self.name]

    @value.setter
    @remote
    def value(self, value):
        if "available_values" in vars(self):
            require(value in self.available_values, f"{self.name} cannot be {value}")
        else:
            require(
                isinstance(value, Point) == (self.name in ("stigmator", "beam_shift")),
                f"{self.name}: wrong type",
            )
            for number in (value.x, value.y) if isinstance(value, Point) else (value,):
                require(
                    self.limits.min <= number <= self.limits.max, f"{self.name} cannot be {value}"
                )
        instrument().set(self.name, value)


def plain_setting(name):
    @remote
    def read(self):
        return instrument().values[name]

    @remote
    def write(self, value):
        require(type(value) is type(instrument().values[name]), f"{name}: wrong type")
        instrument().set(name, value)

    return property(read, write)


class Reading(Node):
    @property
    @remote
    def value(self):
        return instrument().values[self.name]


class ScanMode(Reading):
    @remote
    def set_full_frame(self):
        instrument().set("scan_mode", ScanningMode.FULL_FRAME)


class ScanningFilter(Node):
    type = plain_setting("filter_type")
    number_of_frames = plain_setting("filter_frames")


class Scanning(Node):
    @property
    def bit_depth(self):
        return instrument().values["bit_depth"]

    @bit_depth.setter
    @remote
    def bit_depth(self, bits):
        require(bits in (8, 16), "bit depth is 8 or 16")
        instrument().values["bit_depth"] = bits


class Beam(Node):
    @remote
    def turn_on(self):
        instrument().is_on = True

    @remote
    def blank(self):
        instrument().blanked = True
        instrument().note("blank")

    @remote
    def unblank(self):
        instrument().blanked = False
        instrument().note("unblank")


class OldStage(Node):
    @property
    @remote
    def current_position(self):
        require(self._link.system == CoordinateSystem.RAW, "not raw")
        return StagePosition(**instrument().axes, coordinate_system="Raw")

    @remote
    def set_default_coordinate_system(self, system):
        self._link.system = system

    @remote
    def absolute_move(self, target):
        require(
            self._link.system == CoordinateSystem.RAW and target.coordinate_system == "Raw",
            "not raw",
        )
        require(instrument().patterning == PatterningState.IDLE, "a move during patterning")
        require(instrument().blanked, "a move with the beam on the section")
        for axis, limits in _AXIS_LIMITS.items():
            require(
                limits.min <= (getattr(target, axis) or 0) <= limits.max, f"{axis} out of range"
            )
        instrument().move(target)


class Stage(OldStage):
    @remote
    def get_axis_limits(self, axis):
        return _AXIS_LIMITS[axis]


class Imaging(Node):
    @remote
    def set_active_view(self, view):
        self._link.view = view

    @remote
    def set_active_device(self, device):
        require(self._link.view == 1, "select the view first")
        self._link.device = device

    @remote
    def grab_frame(self, settings):
        require(self._link.device == ImagingDevice.ELECTRON_BEAM, "select the electron beam first")
        require(instrument().patterning == PatterningState.IDLE, "a grab during patterning")
        require(settings.bit_depth == 16, "8 bits would lose the noise")
        instrument().check_frame(settings.resolution, settings.dwell_time)
        if settings.reduced_area:
            return AdornedImage(instrument().scan_area(settings))
        instrument().scan(settings.dwell_time)
        return AdornedImage(instrument().buffer)

    @remote
    def get_image(self):
        instrument().tick()
        require(instrument().values["bit_depth"] == 16, "the buffer has 8 bits")
        return AdornedImage(instrument().buffer)


@dataclass(slots=True)
class Pattern:
    mask: object
    dwell_time: float = 1e-6
    pass_count: int = 100
    scan_type: object = PatternScanType.SERPENTINE

    @property
    def time(self):
        return self.mask.sum() * self.dwell_time * self.pass_count


class Patterning(Node):
    mode = plain_setting("patterning_mode")

    @remote
    def list_all_application_files(self):
        return list(instrument().application_files)

    @remote
    def set_default_application_file(self, name):
        require(name in instrument().application_files, f"no application file {name}")
        instrument().set("application_file", name)

    @remote
    def set_default_beam_type(self, beam):
        self._link.pattern_beam = beam

    @remote
    def clear_patterns(self):
        require(instrument().patterning == PatterningState.IDLE, "cleared while running")
        require(not instrument().has_pending_pattern, "cleared before the pattern has run")
        instrument().patterns.clear()

    @remote
    def create_bitmap(self, center_x, center_y, width, height, depth, definition):
        require(self._link.pattern_beam == BeamType.ELECTRON, "this would mill with the ion beam")
        if instrument().values["application_file"] in instrument().refuses_bitmaps:
            raise ApplicationServerException("this application file takes no bitmap")
        rows, columns = instrument().section.tile_shape
        pixel_m = instrument().values["horizontal_field_width"] / columns
        shape = definition.scanned.shape
        require(0 < depth < 1e-6, "the depth is in metres")
        require(
            math.isclose(width, shape[1] * pixel_m) and math.isclose(height, shape[0] * pixel_m),
            "wrong size",
        )
        top = (rows - shape[0]) / 2 - center_y / pixel_m * instrument().pattern_y_sign
        left = (columns - shape[1]) / 2 + center_x / pixel_m
        require(abs(top - round(top)) + abs(left - round(left)) < 1e-6, "between pixels")
        mask = np.zeros((rows, columns), bool)
        mask[round(top) :, round(left) :][: shape[0], : shape[1]] = definition.scanned
        instrument().patterns.append(Pattern(mask))
        return instrument().patterns[-1]

    @remote
    def create_stream(self, center_x, center_y, definition):
        require(self._link.pattern_beam == BeamType.ELECTRON, "this would mill with the ion beam")
        if not instrument().takes_streams:
            raise ApplicationServerException("streams are not licensed")
        points = definition.points.astype(float)
        require((center_x, center_y) == (0, 0) and definition.bit_depth == 16, "off centre")
        require(
            points[:, :2].min(0).tolist() + points[:, :2].max(0).tolist() == [0, 0, 65535, 65535],
            "it would be centred on its own extent",
        )
        mask = np.zeros(instrument().section.tile_shape, bool)
        offsets = (points[points[:, 3] == 0, 1::-1] / 65536 - 0.5) * mask.shape[1]
        offsets[:, 0] *= instrument().pattern_y_sign
        mask[tuple(np.rint(offsets + (np.array(mask.shape) - 1) / 2).astype(int).T)] = True
        (dwell_s,) = set(points[:, 2])
        pattern = Pattern(mask, dwell_s, definition.repeat_count, PatternScanType.RASTER)
        instrument().patterns.append(pattern)
        return pattern

    @remote
    def start(self):
        require(len(instrument().patterns) == 1, "old patterns would run again")
        (pattern,) = instrument().patterns
        require(
            (pattern.pass_count, pattern.scan_type) == (1, PatternScanType.RASTER),
            "one raster pass",
        )
        instrument().check_frame(instrument().values["resolution"], pattern.dwell_time)
        instrument().start_pattern(pattern.mask, pattern.dwell_time)

    @remote
    def stop(self):
        instrument().stop_pattern()

    @property
    @remote
    def state(self):
        instrument().tick()
        return instrument().patterning


class AutoFunctions(Node):
    def _tune(self):
        if not getattr(instrument(), "has_own_scan", True):
            raise AssertionError("an autofunction ran on a beam that stands still")
        require(instrument().section and not instrument().blanked, "nothing to tune on")

    @remote
    def run_auto_cb(self):
        self._tune()

    @remote
    def run_auto_focus(self):
        self._tune()

    @remote
    def run_auto_stigmator(self):
        self._tune()

    @remote
    def run_auto_lens_alignment(self):
        self._tune()


class SdbMicroscopeClient(Node):
    def __init__(self):
        link = SimpleNamespace(
            connected=False, system=None, view=None, device=None, pattern_beam=None
        )

        def settings(**limits):
            return {
                name: Setting(link, name=name, limits=Limits(*ends))
                for name, ends in limits.items()
            }

        def readings(*names):
            return {name: Reading(link, name=name) for name in names}

        resolution = Setting(link, name="resolution", available_values=_RESOLUTIONS)
        scanning = Scanning(
            link,
            resolution=resolution,
            mode=ScanMode(link, name="scan_mode"),
            **settings(rotation=(0, math.tau), dwell_time=(25e-9, 1e-3)),
        )
        optics = settings(
            horizontal_field_width=(1e-7, 1e-3),
            working_distance=(1e-3, 0.02),
            stigmator=(-1, 1),
            beam_shift=(-1e-5, 1e-5),
        ) | readings("high_voltage", "beam_current")
        super().__init__(
            link,
            beams=Node(link, electron_beam=Beam(link, scanning=scanning, **optics)),
            specimen=Node(link, stage=(Stage if instrument().reports_limits else OldStage)(link)),
            detector=Node(
                link, **settings(contrast=(0, 1), brightness=(0, 1)), **readings("type", "mode")
            ),
            imaging=Imaging(link, scanning_filter=ScanningFilter(link)),
            service=Node(
                link,
                system=Node(link, name="Fake SEM", serial_number="0001"),
                autoscript=Node(link, server=Node(link, version="4.13.1")),
            ),
            patterning=Patterning(link),
            auto_functions=AutoFunctions(link),
        )

    def connect(self, host, port):
        require(isinstance(host, str) and isinstance(port, int), "connect takes a host and a port")
        instrument().before_call("connect")
        self._link.connected = True

    def disconnect(self):
        self._link.connected = False

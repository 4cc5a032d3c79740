"""The fake's hardware: the simulator, with the state that outlives a connection."""

import json
import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box, StagePosition
from smartem_lib.project.folder import Project
from smartem_lib.simulate.simulator import Simulator
from smartem_lib.simulate.truth import Truth

from .enumerations import PatterningState, ScanningFilterType, ScanningMode
from .structures import Point, require

current = None


def instrument():
    """Tests in this process assign `current`. Other processes name a project in the environment."""
    global current
    current = current or Instrument(Project.open(Path(os.environ["FAKE_AUTOSCRIPT_PROJECT"])))
    return current


class Instrument:
    def __init__(self, project):
        self._sections, config = project.mosaics(), project.config
        truth = Truth.of(
            config.simulator, project.root, config.imaging.pixel_nm, config.wafer.section_nm
        )
        self._simulator = Simulator(truth, config.microscope.overheads)
        self._log = project.root / "instrument.jsonl"
        self.calls = []
        self.before_call = lambda name: None
        self.spoil = lambda frame: frame
        self.reports_limits = True
        self.blanked, self.is_on = True, False
        self.patterning, self.patterns, self.buffer = PatterningState.IDLE, [], None
        self.section = self.position = None
        self.axes, self.moves = {"x": 0.0, "y": 0.0, "z": 0.004, "r": 0.0, "t": 0.0}, []
        self.application_files, self.refuses_bitmaps = ["Si", "None", "Pt dep"], {"Pt dep"}
        # Each counts the calls after `start`: until the pattern runs, ends, and fills the buffer.
        self.pattern_timing, self._schedule = (2, 4, 4), []
        self.stuck = set()
        self.takes_streams, self.pattern_y_sign = True, 1
        # As an earlier user may have left the console.
        self.values = {
            "scan_mode": ScanningMode.REDUCED_AREA,
            "filter_type": ScanningFilterType.AVERAGING,
            "filter_frames": 4,
            "beam_shift": Point(2e-6, -1e-6),
            "patterning_mode": "Parallel",
            "application_file": "Pt dep",
            "high_voltage": 3000.0,
            "beam_current": 3.2e-9,
            "type": "CBS",
            "mode": "BackscatterElectrons",
            "resolution": "1536x1024",
            "rotation": 0.0,
            "dwell_time": 1e-6,
            "bit_depth": 8,
            "horizontal_field_width": 1e-4,
            "working_distance": 6e-3,
            "stigmator": Point(0, 0),
            "contrast": 0.5,
            "brightness": 0.5,
        }

    def note(self, event, **details):
        with self._log.open("a") as log:
            print(json.dumps({"event": event, "process": os.getpid(), **details}), file=log)

    def move(self, target):
        moved = {a: value for a in self.axes if (value := getattr(target, a)) is not None}
        require("r" not in moved or not self.axes["t"], "a turn while tilted hits the pole piece")
        require(len(moved) == 1 or set(moved) == {"x", "y"}, "several axes at once")
        self.moves.append("".join(moved))
        self.axes |= {axis: value for axis, value in moved.items() if axis not in self.stuck}
        if "x" not in moved:
            return
        self.position = position = StagePosition(target.x, target.y)
        self.section = min(
            self._sections,
            key=lambda s: min(math.dist(t.position[:2], position[:2]) for t in s.tiles),
        )
        columns, rows = map(int, self.values["resolution"].split("x"))
        # The doctor tries a smaller frame, and wider ones.
        if columns * 2 == self.section.tile_shape[1] or columns > self.section.tile_shape[1]:
            imaging = self.section.imaging.changed(tile_width_px=columns, tile_height_px=rows)
            self.section = replace(self.section, imaging=imaging)
        self._simulator.begin_mosaic(self.section, position)
        self.note("move")

    def set(self, name, value):
        if name not in self.stuck:
            self.values[name] = value

    def start_pattern(self, mask, dwell_s):
        def state(now):
            return lambda: setattr(self, "patterning", now)

        def draw():
            require(not self.blanked, "the pattern ran after the beam was blanked")
            self.draw(mask, dwell_s)

        events = (state(PatterningState.RUNNING), state(PatterningState.IDLE), draw)
        self._schedule = list(zip(self.pattern_timing, events, strict=True))

    def stop_pattern(self):
        self.patterning, self._schedule = PatterningState.IDLE, []

    def tick(self):
        """Time passes with each look at the pattern or the buffer, while the beam is on."""
        if not self.blanked:
            self._schedule = [(calls - 1, event) for calls, event in self._schedule]
            for calls, event in self._schedule:
                if calls == 0:
                    event()

    @property
    def has_pending_pattern(self):
        return any(calls > 0 for calls, _ in self._schedule)

    def check_frame(self, resolution, dwell_s):
        require(self.section, "the stage has not been placed")
        rows, columns = self.section.tile_shape
        require(self.is_on and not self.blanked, "the beam is off or blanked")
        require(resolution == f"{columns}x{rows}", "wrong resolution")
        require(25e-9 <= dwell_s * (1 + 1e-9) <= 1e-3, "dwell is in seconds")
        width_m = columns * self.section.pixel_nm * 1e-9
        require(math.isclose(self.values["horizontal_field_width"], width_m), "wrong field width")
        turn = self.values["rotation"] - self.section.sroi.scan_rotation_rad
        require(abs(math.remainder(turn, math.tau)) < 1e-9, "wrong scan rotation")
        for name, sound in (
            ("scan_mode", ScanningMode.FULL_FRAME),
            ("filter_type", ScanningFilterType.NONE),
            ("beam_shift", Point(0, 0)),
        ):
            require(name in self.stuck or self.values[name] == sound, f"{name} was left as found")

    def scan(self, dwell_s):
        tile = min(self.section.tiles, key=lambda t: math.dist(t.position[:2], self.position[:2]))
        self.note("scan", tile=f"{self.section.name}/{tile.name}")
        self.buffer = self.spoil(self._simulator.scan(round(dwell_s * 1e9, 6)))

    def clean_field(self):
        """What a scan engine finds under the beam."""
        return self._simulator._field._clean

    def scan_area(self, settings):
        (rows, columns), area = self.section.tile_shape, settings.reduced_area
        edges = np.array([area.top, area.left, area.top + area.height, area.left + area.width])
        require(edges.min() >= 0 and edges.max() <= 1 + 1e-9, "the area is in frame fractions")
        box = Box(*np.rint(edges * [rows, columns, rows, columns]).astype(int).tolist())
        self.note("area", box=box, scans=settings.line_integration)
        dwell_ns = round(settings.dwell_time * 1e9, 6)
        return self._simulator.scan_boxes([box], dwell_ns, settings.line_integration)[box.slices]

    def draw(self, mask, dwell_s):
        # What the buffer holds outside the pattern is not known, so it is made useless.
        frame = self._simulator.rescan(mask, round(dwell_s * 1e9, 6))
        self.buffer = np.where(mask, frame, np.uint16(12_345))

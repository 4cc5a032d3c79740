"""Acquisition in real time, against a fake that takes as long as the hardware would.

All that the fake is not busy for counts as idle: decisions, checks, fusing and writing.
"""

import tempfile
import time
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.common import make_project, options, read_stack, report
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.microscope.drivers import DriverPlugin
from smartem_lib.microscope.protocol import Ledger
from smartem_lib.operate.acquisition import acquire
from smartem_lib.simulate.noise import BENCHMARK_NOISE, add_noise, record
from smartem_lib.wafer.clock import tile_wall_seconds

# An assumption: a call costs 10 ms, and only the stage and the decisions take longer.
SCAN_ENGINE = Overheads(frame_s=0.01, frame_ns_per_px=0, rescan_s=0.01, rescan_ns_per_px=0)
OFFSET_PX = (-2, 3)
TIMED_TILE = 5
"""The middle one of the second section. For the others, the fake does not wait."""


class SlowFake:
    """Its frames are drawn beforehand, so that it leaves the cores to the acquisition."""

    def __init__(self, clean, imaging, overheads, noise_level):
        self.ledger, self.arrivals, self._busy_s = Ledger(), [], 0.0
        self._overheads, rng = overheads, np.random.default_rng(0)
        self._scan = record(add_noise(clean, imaging.scan_dwell_ns, rng, level=noise_level))
        displaced = np.roll(clean, OFFSET_PX, (0, 1))
        self._rescans = {
            dwell_ns: record(add_noise(displaced, dwell_ns, rng, level=noise_level))
            for dwell_ns in imaging.round_dwells_ns
        }

    def _take(self, started, beam_ns, overhead_s):
        seconds = beam_ns * 1e-9 + overhead_s
        self.ledger.beam_seconds += beam_ns * 1e-9
        self._busy_s += seconds
        if len(self.arrivals) == TIMED_TILE:
            time.sleep(max(started + seconds - time.perf_counter(), 0))

    def move_to(self, position):
        self.arrivals.append((time.perf_counter(), self._busy_s))
        self._take(time.perf_counter(), 0, self._overheads.move_s)

    def begin_mosaic(self, mosaic, position):
        self.move_to(position)

    def scan(self, dwell_ns):
        pixels = self._scan.size
        self._take(time.perf_counter(), pixels * dwell_ns, self._overheads.frame_seconds(pixels))
        return self._scan

    def scan_boxes(self, boxes, dwell_ns, count):
        for box in boxes:
            overhead_s = self._overheads.frame_seconds(box.area)
            self._take(time.perf_counter(), box.area * dwell_ns * count, overhead_s)
        return self._scan

    def rescan(self, mask, dwell_ns):
        started, points = time.perf_counter(), np.count_nonzero(mask)
        overhead_s = self._overheads.pattern_seconds(mask.size, mask.size, points)["bitmap"]
        self._take(started, points * dwell_ns, overhead_s)
        return self._rescans[dwell_ns]

    def describe(self):
        return {}

    def check(self, *_):
        """It has no limits and no faults, and no beam to tune or to blank."""

    refocus = recover = close = check


def tissue_of(data, imaging):
    """The cortex's test sections, side by side."""
    images = read_stack(data / "mouse-cortex" / "test" / "images").astype(np.float32)
    shape = scaled_shape(images[0].shape, 6 / imaging.pixel_nm)
    rows, columns = -(-np.array(imaging.tile_shape) // shape)
    parts = [resize(image, shape) for image in islice(cycle(images), rows * columns)]
    whole = np.block([parts[row * columns : (row + 1) * columns] for row in range(rows)])
    return np.ascontiguousarray(whole[: imaging.tile_height_px, : imaging.tile_width_px])


def measured(data, imaging, overheads, noise_level=BENCHMARK_NOISE, cores=2):
    """For one tile of the second section, from one stage move to the next.

    Meanwhile the tile before it is written, and the section before is looked at.
    """
    fake = SlowFake(tissue_of(data, imaging), imaging, overheads, noise_level)
    driver = replace(DriverPlugin.named("simulator", ""), build=lambda setup: fake)
    settings = {
        "membranes": "dark",
        "wafer": {"sections": 2, "grid": "1x3"},
        "imaging": imaging.model_dump(),
        "microscope": {"overheads": overheads.model_dump(), "decision_threads": cores},
        "faults": {"max_dose_ns": imaging.most_dose_ns},
    }
    with tempfile.TemporaryDirectory() as scratch, patch.object(DriverPlugin, "named") as named:
        named.return_value = driver
        acquire(make_project(Path(scratch, "project"), settings))
    wall_s, busy_s = np.subtract(fake.arrivals[TIMED_TILE], fake.arrivals[TIMED_TILE - 1]).tolist()
    return {
        "tile_seconds": wall_s,
        "idle_share": 1 - busy_s / wall_s,
        "planned_tile_seconds": tile_wall_seconds(imaging, overheads),
    }


if __name__ == "__main__":
    chosen = options(__doc__, cores=2, strips=[1, 8], side_px=4096)
    frame = Imaging(
        tile_width_px=chosen.side_px, tile_height_px=chosen.side_px, pixel_nm=6, **PAPER_SCHEDULE
    )
    two_rounds = frame.changed(scan_dwell_ns=125, rounds=2, rescan_dwell_ns=500, rescan_rate=0.35)
    report(
        {
            f"strips_{n}": measured(
                chosen.data, two_rounds.changed(strips=n), SCAN_ENGINE, cores=chosen.cores
            )
            for n in chosen.strips
        }
    )

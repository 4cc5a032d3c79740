"""The microscope protocol, with the board for the beam and another driver for everything else."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from smartem_lib.config.acquisition import Instrument
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, StagePosition
from smartem_lib.microscope.obi import commands
from smartem_lib.microscope.obi.link import BoardLink
from smartem_lib.microscope.obi.options import DWELLS_NS, ObiOptions
from smartem_lib.microscope.protocol import Blanker, Microscope, MicroscopeFault
from smartem_lib.wafer.grid import Mosaic


class OpenBeamInterface:
    def __init__(self, instrument: Instrument, options: ObiOptions, stage: Microscope) -> None:
        if not instrument.host:
            raise SmartEMError(
                "config.yaml: set microscope.host to the address of the board's server."
            )
        if not isinstance(stage, Blanker):
            raise SmartEMError(
                f"The {options.stage_driver} driver has no `set_blanked`, which the Open Beam "
                "Interface needs. Choose another microscope.options.stage_driver."
            )
        self._column: Blanker = stage
        self._link = BoardLink(instrument.host, instrument.port, options.timeout_s)
        self._options, self._stage, self.ledger = options, stage, stage.ledger
        self._shape = (0, 0)
        self._has_control = False

    def check(self, mosaics: Sequence[Mosaic], dwells_ns: Sequence[float]) -> None:
        if unusable := [dwell_ns for dwell_ns in dwells_ns if dwell_ns not in DWELLS_NS]:
            raise SmartEMError(
                f"The Open Beam Interface has no dwell of {unusable[0]:g} ns. Give each scan and "
                "each round 125, 250, 500, 1000 ns or a further doubling."
            )
        for shape in {mosaic.tile_shape for mosaic in mosaics}:
            start, step = self._grid(shape)
            scale = step / 256 * shape[1] * self._options.full_scale / commands.DAC_CODES
            if not 256 <= step <= 0xFFFF or min(start) < 0 or abs(scale - 1) > 1e-3:
                raise SmartEMError(
                    f"A frame of {shape[1]} x {shape[0]} px does not fit the board's deflection "
                    "range. Use a width of 2048 or 4096 px, and no greater height."
                )
        self._stage.check(mosaics, [])
        self._link.exchange(commands.BLANK)

    def _grid(self, shape: tuple[int, int]) -> tuple[tuple[int, int], int]:
        """The frame's first (y, x) in DAC codes, and its step in 256ths of one. It is centred."""
        step = round(256 * commands.DAC_CODES / self._options.full_scale / shape[1])
        top, left = ((commands.DAC_CODES - side * step // 256) // 2 for side in shape)
        return (top, left), step

    def begin_mosaic(self, mosaic: Mosaic, position: StagePosition) -> None:
        self._shape = mosaic.tile_shape
        self._hand_back()
        self._stage.begin_mosaic(mosaic, position)

    def move_to(self, position: StagePosition) -> None:
        self._hand_back()
        self._stage.move_to(position)

    def refocus(self) -> None:
        if self._options.releases_scan:
            self._hand_back()
            self._stage.refocus()
        else:
            self.ledger.flags.append("not_refocused")

    def describe(self) -> dict[str, Any]:
        return self._stage.describe() | {"scan_engine": "Open Beam Interface"}

    def _hand_back(self) -> None:
        """Releasing control gives up the board's blanking, so the microscope has to blank first."""
        if self._has_control:
            self._link.exchange(commands.BLANK)
            self._column.set_blanked(True)
            self._link.exchange(commands.RELEASE_CONTROL)
            self._has_control = False

    def _expose(self, request: bytes, pixels: int, dwell_ns: float) -> np.ndarray:
        """An idle beam rests on its last point, so every request ends by blanking it."""
        if not self._has_control:
            self._has_control = True
            self._link.exchange(commands.ELECTRON_BEAM + commands.BLANK + commands.TAKE_CONTROL)
            self._column.set_blanked(False)
        started = time.perf_counter()
        self.ledger.beam_seconds += pixels * dwell_ns * 1e-9
        try:
            return self._link.exchange(
                commands.UNBLANK_WITH_NEXT_PIXEL + request + commands.BLANK, pixels
            )
        except BaseException:
            # Nothing blanks the board when its client is cut off, and while it has control the
            # column's blanking may do nothing. So both are tried.
            with suppress(SmartEMError):
                self._column.set_blanked(True)
            with suppress(MicroscopeFault):
                self._link.exchange(commands.BLANK)
            raise
        finally:
            self.ledger.wall_seconds += time.perf_counter() - started

    def scan(self, dwell_ns: float) -> np.ndarray:
        start, step = self._grid(self._shape)
        request = commands.raster(start, self._shape, step, dwell_ns)
        return self._expose(request, math.prod(self._shape), dwell_ns).reshape(self._shape)

    def rescan(self, mask: np.ndarray, dwell_ns: float) -> np.ndarray:
        """At the very codes that the raster visits, so it costs little more than its pixels."""
        start, step = self._grid(self._shape)
        y, x = (
            first + index * step // 256
            for first, index in zip(start, np.nonzero(mask), strict=True)
        )
        frame = np.zeros(mask.shape, np.uint16)
        frame[mask] = self._expose(commands.points(y, x, dwell_ns), len(x), dwell_ns)
        return frame

    def scan_boxes(self, boxes: Sequence[Box], dwell_ns: float, count: int) -> np.ndarray:
        mask = np.zeros(self._shape, bool)
        for box in boxes:
            mask[box.slices] = True
        total = sum(self.rescan(mask, dwell_ns).astype(np.float32) for _ in range(count))
        return np.asarray(np.rint(total / count), np.uint16)

    def recover(self) -> None:
        self._stage.recover()
        self._link.drop()
        self._hand_back()

    def close(self) -> None:
        try:
            self._hand_back()
        except MicroscopeFault as fault:
            raise SmartEMError(
                f"THE BEAM MAY STILL BE ON: the board has the blanking, and cannot be reached. "
                f"Switch the beam off at the console. {fault}"
            ) from fault
        finally:
            self._link.drop()
            self._stage.close()

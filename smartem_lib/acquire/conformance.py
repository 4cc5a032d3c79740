"""What every driver has to get right, whatever instrument is behind it."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.microscope.protocol import Check, Microscope
from smartem_lib.wafer.grid import Mosaic

_DWELL_NS = 250
_REPEATS = 2
_TOLERANCE = 0.05


def conformance_checks(microscope: Microscope, mosaic: Mosaic) -> Iterator[Check]:
    """Scans the first two tiles of `mosaic` several times."""
    wanted = [name for name in dir(Microscope) if name[0] != "_"] + ["ledger"]
    lacking = [name for name in wanted if not hasattr(microscope, name)]
    yield Check(
        "It has the whole protocol", not lacking, f"lacks: {', '.join(lacking) or 'nothing'}"
    )
    if lacking:
        return
    trial = _Trial(microscope, mosaic)
    for step in (
        trial.arrive,
        trial.scan,
        trial.rescan,
        trial.scan_boxes,
        trial.move,
        trial.recover,
        trial.close,
    ):
        try:
            problem = step()
        except Exception as error:  # A driver under development can fail in any way.
            problem = f"{type(error).__name__}: {error}"
        yield Check(step.__doc__ or "", not problem, problem or "as required")


class _Trial:
    """Each step returns what is wrong, or None. Its docstring names the check."""

    def __init__(self, microscope: Microscope, mosaic: Mosaic) -> None:
        self._microscope, self._mosaic = microscope, mosaic
        self._frame = Box.of(mosaic.tile_shape)
        self._patch = self._frame.grow(-min(mosaic.tile_shape) // 4)
        self._last: np.ndarray | None = None

    def arrive(self) -> str | None:
        """It checks a plan without the beam, and describes itself in JSON values"""
        self._microscope.check([self._mosaic], [_DWELL_NS])
        if self._microscope.ledger.beam_seconds:
            return "`check` used the beam"
        self._microscope.begin_mosaic(self._mosaic, self._mosaic.tiles[0].position)
        json.dumps(dict(self._microscope.describe()), allow_nan=False)
        return None

    def scan(self) -> str | None:
        """Scans are new 16-bit frames, and their time is counted"""
        take = partial(self._microscope.scan, _DWELL_NS)
        return self._problem(take, self._frame) or self._problem(take, self._frame)

    def rescan(self) -> str | None:
        """So are rescans, which expose only their mask"""
        mask = np.zeros(self._frame.shape, bool)
        mask[self._patch.slices] = True
        return self._problem(partial(self._microscope.rescan, mask, _DWELL_NS), self._patch)

    def scan_boxes(self) -> str | None:
        """So are repeated rectangles"""
        take = partial(self._microscope.scan_boxes, [self._patch], _DWELL_NS, _REPEATS)
        return self._problem(take, self._patch, _REPEATS)

    def move(self) -> str | None:
        """It scans after a move and a refocus"""
        self._microscope.move_to(self._mosaic.tiles[1].position)
        self._microscope.refocus()
        return self._problem(partial(self._microscope.scan, _DWELL_NS), self._frame)

    def recover(self) -> str | None:
        """It scans after recovering"""
        self._microscope.recover()
        return self._problem(partial(self._microscope.scan, _DWELL_NS), self._frame)

    def close(self) -> str | None:
        """It can be closed twice"""
        self._microscope.close()
        self._microscope.close()
        return None

    def _problem(self, take: Callable[[], np.ndarray], area: Box, repeats: int = 1) -> str | None:
        self._microscope.ledger.take()
        frame, spent = take(), self._microscope.ledger.take()
        last, self._last = self._last, frame
        if frame.shape != self._frame.shape or frame.dtype != np.uint16:
            return f"the frame is {frame.shape} {frame.dtype}, not {self._frame.shape} uint16"
        if last is not None and np.shares_memory(frame, last):
            return "the frame shares its memory with the one before"
        if last is not None and np.array_equal(frame[area.slices], last[area.slices]):
            return "the frame is a stale copy of the one before"
        expected_s = area.area * repeats * _DWELL_NS * 1e-9
        if abs(spent.beam_seconds / expected_s - 1) > _TOLERANCE:
            return f"the ledger has {spent.beam_seconds:.4f} s of beam time, not {expected_s:.4f} s"
        return None if spent.wall_seconds else "the ledger has no wall time"

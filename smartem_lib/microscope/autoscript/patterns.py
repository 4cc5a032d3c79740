"""Rescans, as bitmap or stream patterns."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from smartem_lib.config.acquisition import Pattern
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.microscope.autoscript.frames import as_16_bits
from smartem_lib.microscope.autoscript.link import Connection
from smartem_lib.microscope.protocol import MicroscopeFault
from smartem_lib.microscope.ways import box_around

_POLL_S = 0.01
_PEEK_S = 0.25
_START_GRACE_S = 15
_PATTERN_GRACE_S = 60
_MILLING_DEPTH_M = 1e-9  # Required, but the dwell and pass count that are set later override it.
_DWELL_TOLERANCE = 0.05
_STREAM_STEPS = 2**16
_USUAL_APPLICATION_FILES = ("None", "Si")


class Patterns:
    def __init__(self, link: Connection, application_file: str | None) -> None:
        self._link = link
        self._files = [application_file] if application_file else list(_USUAL_APPLICATION_FILES)
        self.is_pending = False
        """A pattern was started, and has not been seen to finish."""
        self.last_start: str | None = None
        """How the last finished pattern was seen to start, for the doctor."""

    @property
    def application_file(self) -> str:
        return self._files[0]

    def choose_application_file(self, client: Any) -> None:
        offered = client.patterning.list_all_application_files()
        if not (usable := [name for name in self._files if name in offered]):
            raise SmartEMError(
                f"The microscope has no application file {' or '.join(self._files)}. Set "
                f"microscope.application_file to one of: {', '.join(offered)}."
            )
        self._files = usable

    def create(
        self, client: Any, kind: Pattern, mask: np.ndarray, dwell_s: float, field_m: list[float]
    ) -> None:
        client.patterning.set_default_beam_type(self._link.enums.BeamType.ELECTRON)
        client.patterning.clear_patterns()
        if kind == "stream":
            return self._create_stream(client, mask, dwell_s)
        frame = Box.of(mask.shape)
        box, pixel_m = box_around(mask) if kind == "crop" else frame, field_m[1] / mask.shape[1]
        with tempfile.TemporaryDirectory() as folder:
            bitmap = Path(folder) / "rescan.bmp"
            # It must be 24-bit: green 0 blanks a pixel, and blue scales its dwell.
            Image.fromarray(mask[box.slices].astype(np.uint8) * 255).convert("RGB").save(bitmap)
            definition = self._link.structures.BitmapPatternDefinition.load(str(bitmap))
        down_m, right_m = ((box.centre - frame.centre) * pixel_m).tolist()
        size_m = [side * pixel_m for side in box.shape[::-1]]
        pattern = self._accepted(
            client,
            lambda: client.patterning.create_bitmap(
                right_m, -down_m, *size_m, _MILLING_DEPTH_M, definition
            ),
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

    def _create_stream(self, client: Any, mask: np.ndarray, dwell_s: float) -> None:
        """The field's width is taken to span the converter's range, with y running down."""
        offsets_px = np.argwhere(mask) - Box.of(mask.shape).centre
        places = np.rint(_STREAM_STEPS * (0.5 + offsets_px[:, ::-1] / mask.shape[1]))
        points = np.zeros((len(places) + 2, 4), object)
        points[:, 2] = dwell_s
        points[2:, :2] = places.clip(0, _STREAM_STEPS - 1).astype(int)
        # A stream is centred on its own extent, so two blanked corners hold it in place.
        points[1, :2], points[:2, 3] = _STREAM_STEPS - 1, 1
        definition = self._link.structures.StreamPatternDefinition()
        definition.bit_depth, definition.points, definition.repeat_count = 16, points, 1
        pattern = self._accepted(client, lambda: client.patterning.create_stream(0, 0, definition))
        if pattern.time > len(points) * dwell_s * (1 + _DWELL_TOLERANCE) + 1:
            raise SmartEMError(
                f"The microscope would take {pattern.time:.1f} s over a stream of {len(points):,} "
                "points, so it was not started. Remove microscope.overheads.stream_ns_per_point."
            )

    def _accepted(self, client: Any, create: Callable[[], Any]) -> Any:
        while True:
            try:
                client.patterning.set_default_application_file(self.application_file)
                return create()
            except self._link.refusal:
                if len(self._files) == 1:
                    raise
                log.warning(
                    "Application file %s takes no such pattern, so %s is used.", *self._files
                )
                del self._files[0]

    def run(self, client: Any, mask: np.ndarray, beam_seconds: float) -> np.ndarray:
        """Start the pattern, and return the frame that it made.

        The state is IDLE both before a late start and after a pattern that ended between two
        polls. Only the buffer tells these apart, so a frame counts once it has changed.
        """
        stale = _buffer(client)
        # `run` would block inside the vendor's code, out of reach of Ctrl-C.
        self.is_pending = True
        client.patterning.start()
        started, was_busy, how = time.monotonic(), False, "it ended between two polls"
        next_peek, deadline = started + _PEEK_S, started + _START_GRACE_S
        while (now := time.monotonic()) < deadline:
            if not self.is_idle(client):
                if not was_busy:
                    how = f"it ran after {now - started:.2f} s"
                    deadline = now + 2 * beam_seconds + _PATTERN_GRACE_S
                was_busy, next_peek = True, now
            elif now >= next_peek:
                frame = _buffer(client)
                if _is_new(frame, stale, mask, was_busy) and self.is_idle(client):
                    self.is_pending, self.last_start = False, how
                    # Unseen, it may have been running while the first copy was read.
                    return frame if was_busy else _buffer(client)
                next_peek, deadline = now + _PEEK_S, min(deadline, now + _START_GRACE_S)
            time.sleep(_POLL_S)
        raise MicroscopeFault(
            "A rescan pattern did not finish with a new frame."
            if was_busy
            else "A rescan pattern did not start."
        )

    def is_idle(self, client: Any) -> bool:
        return bool(client.patterning.state == self._link.enums.PatterningState.IDLE)


def _buffer(client: Any) -> np.ndarray:
    return as_16_bits(client.imaging.get_image())


def _is_new(frame: np.ndarray, stale: np.ndarray, mask: np.ndarray, was_busy: bool) -> bool:
    if frame.shape != mask.shape:
        return False
    if stale.shape != mask.shape:
        return True
    # Noise changes every real rescan, unless the detector is saturated all over the mask.
    is_saturated = stale[mask].max() == 0 or stale[mask].min() == np.iinfo(np.uint16).max
    return bool((frame[mask] != stale[mask]).any() or (was_busy and is_saturated))

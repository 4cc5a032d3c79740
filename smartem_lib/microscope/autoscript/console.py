"""What an earlier user may have left set at the console, and what is recorded of the instrument."""

import math
from typing import Any

from smartem_lib.microscope.autoscript.link import Connection
from smartem_lib.microscope.protocol import Check

_MAX_SHIFT_M = 1e-9


def reset_console(link: Connection, client: Any) -> None:
    """Call with the electron beam's view selected."""
    beam = client.beams.electron_beam
    beam.scanning.mode.set_full_frame()
    beam.beam_shift.value = link.structures.Point(0, 0)
    client.imaging.scanning_filter.type = link.enums.ScanningFilterType.NONE
    client.imaging.scanning_filter.number_of_frames = 1
    client.patterning.mode = "Serial"


def console_checks(link: Connection, client: Any) -> list[Check]:
    """Read back what `reset_console` set."""
    beam, averaging = client.beams.electron_beam, client.imaging.scanning_filter
    area, shift, mode = beam.scanning.mode.value, beam.beam_shift.value, client.patterning.mode
    kind, frames = averaging.type, averaging.number_of_frames
    return [
        Check("No reduced area is set", area == link.enums.ScanningMode.FULL_FRAME, f"mode {area}"),
        Check(
            "Frames are neither averaged nor integrated",
            kind == link.enums.ScanningFilterType.NONE or frames == 1,
            f"filter {kind}, over {frames} frame(s)",
        ),
        Check(
            "The beam is not shifted",
            math.hypot(shift.x, shift.y) < _MAX_SHIFT_M,
            f"{shift.x * 1e9:.0f}, {shift.y * 1e9:.0f} nm",
        ),
        Check("Patterns run one after another", mode == "Serial", f"patterning mode {mode}"),
    ]


def describe_instrument(client: Any) -> dict[str, Any]:
    beam, service = client.beams.electron_beam, client.service
    return {
        "name": str(service.system.name),
        "serial_number": str(service.system.serial_number),
        "autoscript_version": str(service.autoscript.server.version),
        "voltage_v": float(beam.high_voltage.value),
        "current_a": float(beam.beam_current.value),
        "detector": str(client.detector.type.value),
        "detector_mode": str(client.detector.mode.value),
    }

"""AutoScript's autofunctions, retried within bounds and undone when they fail."""

from collections.abc import Sequence
from typing import Any

from smartem_lib.core.progress import log
from smartem_lib.microscope.autoscript.link import Connection

# The reference tunes on these field widths.
_FIELD_WIDTH_M = {"focus": 8e-6, "stigmator": 5e-6}
_CALLS = {
    "contrast": "run_auto_cb",
    "focus": "run_auto_focus",
    "lens_alignment": "run_auto_lens_alignment",
    "stigmator": "run_auto_stigmator",
}


def tune(
    link: Connection, names: Sequence[str], retries: int, max_focus_change_m: float
) -> list[str]:
    """Run autofunctions in order, and return a flag for each that never succeeded."""
    flags = []
    for name in names:
        with link.call(f"auto {name}") as client:
            attempts = (_run(link, client, name, max_focus_change_m) for _ in range(retries + 1))
            if not any(attempts):
                flags.append(f"auto_{name}_failed")
    return flags


def _run(link: Connection, client: Any, name: str, max_focus_change_m: float) -> bool:
    beam, detector = client.beams.electron_beam, client.detector
    tuned = [beam.working_distance, beam.stigmator, detector.contrast, detector.brightness]
    before = [setting.value for setting in tuned]
    field_width_m = beam.horizontal_field_width.value
    beam.horizontal_field_width.value = _FIELD_WIDTH_M.get(name, field_width_m)
    beam.unblank()
    try:
        getattr(client.auto_functions, _CALLS[name])()
        change_m = abs(beam.working_distance.value - before[0])
        problem = f"focus moved by {change_m * 1e6:.0f} um" if change_m > max_focus_change_m else ""
    except link.refusal as error:
        problem = str(error) or "refused"
    beam.blank()
    beam.horizontal_field_width.value = field_width_m
    if problem:
        log.warning("Auto %s failed (%s); the earlier settings are restored.", name, problem)
        for setting, value in zip(tuned, before, strict=True):
            setting.value = value
    return not problem

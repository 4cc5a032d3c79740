"""The one model of what a tile takes on the clock. The plan and the simulator both follow it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging


class Round(NamedTuple):
    share: float
    """Of the pixels, that the beam visits."""
    beam_s: float
    call_s: float
    wait_s: float = 0
    """For its decision."""


def planned_rounds(imaging: Imaging, overheads: Overheads) -> list[Round]:
    """Each by its quickest way, for masks that are spread over the whole tile."""
    tile_px, strips, rounds = math.prod(imaging.tile_shape), imaging.strips, list[Round]()
    for turn, dwell_ns in enumerate(imaging.round_dwells_ns):
        share = imaging.rescan_rate / imaging.round_growth**turn
        frame_beam_s, strip_px = tile_px * dwell_ns * 1e-9, tile_px / strips
        pattern_s = min(overheads.pattern_seconds(tile_px, strip_px, share * strip_px).values())
        ways = [Round(share, share * frame_beam_s, strips * pattern_s)]
        if overheads.grab_rescans:
            ways.append(Round(1, frame_beam_s, _frame_seconds(imaging, overheads)))
        rounds.append(min(ways, key=lambda way: way.beam_s + way.call_s))
    return list(_with_waits(rounds, imaging, overheads))


def _frame_seconds(imaging: Imaging, overheads: Overheads) -> float:
    return imaging.strips * overheads.frame_seconds(math.prod(imaging.tile_shape) / imaging.strips)


def _with_waits(rounds: list[Round], imaging: Imaging, overheads: Overheads) -> Iterator[Round]:
    """The computer decides one strip after another, each as soon as the beam has left it."""
    tile_px, strips = math.prod(imaging.tile_shape), imaging.strips
    scan_s = _frame_seconds(imaging, overheads) + tile_px * imaging.scan_dwell_ns * 1e-9
    may_start = [scan_s * (number + 1) / strips for number in range(strips)]
    beam_free, computer_free = scan_s, 0.0
    for turn, each in enumerate(rounds):
        decision_s = overheads.decision_seconds(tile_px, imaging.pixel_nm, turn) / strips
        wait_s = 0.0
        for number in range(strips):
            computer_free = max(computer_free, may_start[number]) + decision_s
            began = max(beam_free, computer_free)
            wait_s += began - beam_free
            beam_free = began + (each.beam_s + each.call_s) / strips
            may_start[number] = began if imaging.decide_ahead else beam_free
        yield each._replace(wait_s=wait_s)


def spent_dwell_ns(imaging: Imaging, overheads: Overheads) -> float:
    """The effective dwell, and what whole frames in place of masks add to it."""
    if not (overheads.grab_rescans and imaging.round_dwells_ns):
        return imaging.effective_dwell_ns
    rescans_s = sum(each.beam_s for each in planned_rounds(imaging, overheads))
    return imaging.scan_dwell_ns + rescans_s * 1e9 / math.prod(imaging.tile_shape)


def tile_wall_seconds(imaging: Imaging, overheads: Overheads) -> float:
    tile_px = math.prod(imaging.tile_shape)
    seconds = overheads.move_s + _frame_seconds(imaging, overheads)
    seconds += sum(each.call_s + each.wait_s for each in planned_rounds(imaging, overheads))
    if imaging.policy == "cascade":
        grabbed_px = tile_px * min(2 * imaging.cascade.expected_time, 1)
        seconds += (imaging.cascade.expected_rectangles - 1) * overheads.frame_s
        seconds += overheads.frame_seconds(grabbed_px)
    return seconds + tile_px * spent_dwell_ns(imaging, overheads) * 1e-9

"""The one model of what a tile takes on the clock. The plan and the simulator both follow it."""

import math
from typing import NamedTuple

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging


class Round(NamedTuple):
    share: float
    """Of the pixels, that the beam visits."""
    beam_s: float
    call_s: float
    wait_s: float
    """For its decision."""


def planned_rounds(imaging: Imaging, overheads: Overheads) -> list[Round]:
    """Each by its quickest way, for masks that are spread over the whole tile."""
    tile_px, rounds = math.prod(imaging.tile_shape), list[Round]()
    for turn, dwell_ns in enumerate(imaging.round_dwells_ns):
        wait_s = overheads.decision_seconds(tile_px, imaging.pixel_nm, turn)
        if imaging.decide_ahead and rounds:
            wait_s = max(wait_s - rounds[-1].beam_s - rounds[-1].call_s, 0)
        share, frame_beam_s = (
            imaging.rescan_rate / imaging.round_growth**turn,
            tile_px * dwell_ns * 1e-9,
        )
        pattern_s = min(overheads.pattern_seconds(tile_px, tile_px, share * tile_px).values())
        ways = [Round(share, share * frame_beam_s, pattern_s, wait_s)]
        if overheads.grab_rescans:
            ways.append(Round(1, frame_beam_s, overheads.frame_seconds(tile_px), wait_s))
        rounds.append(min(ways, key=lambda way: way.beam_s + way.call_s))
    return rounds


def spent_dwell_ns(imaging: Imaging, overheads: Overheads) -> float:
    """The effective dwell, and what whole frames in place of masks add to it."""
    if not (overheads.grab_rescans and imaging.round_dwells_ns):
        return imaging.effective_dwell_ns
    rescans_s = sum(each.beam_s for each in planned_rounds(imaging, overheads))
    return imaging.scan_dwell_ns + rescans_s * 1e9 / math.prod(imaging.tile_shape)


def tile_wall_seconds(imaging: Imaging, overheads: Overheads) -> float:
    tile_px = math.prod(imaging.tile_shape)
    seconds = overheads.move_s + overheads.frame_seconds(tile_px)
    seconds += sum(each.call_s + each.wait_s for each in planned_rounds(imaging, overheads))
    if imaging.policy == "cascade":
        grabbed_px = tile_px * min(2 * imaging.cascade.expected_time, 1)
        seconds += (imaging.cascade.expected_rectangles - 1) * overheads.frame_s
        seconds += overheads.frame_seconds(grabbed_px)
    return seconds + tile_px * spent_dwell_ns(imaging, overheads) * 1e-9

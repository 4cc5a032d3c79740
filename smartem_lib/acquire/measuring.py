"""The one measurement of a microscope: a small field of tissue, scanned at a few dwells."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from pydantic import BaseModel

from smartem_lib.acquire.fields import registered
from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.acquire.quality import find_defect
from smartem_lib.acquire.rectangles import as_mask
from smartem_lib.acquire.visit import Visit
from smartem_lib.config.acquisition import Faults, Overheads
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.resample import shifted
from smartem_lib.microscope.protocol import Microscope
from smartem_lib.wafer.grid import Mosaic

_FIELD_PX = 640
_SHARES_OF_LONGEST = (0.025, 0.075, 0.175, 0.4, 1)
_PLACES = 5
_TRIAL_RESCAN_PX = 16


class Measurement(BaseModel):
    place: str
    field_nm: float
    """The side of the square that took the dose."""
    noise: NoiseCurve
    overheads: Overheads
    can_rescan: bool
    wall_seconds: float


def ladder_ns(longest_ns: float, usable_ns: Sequence[float]) -> list[float]:
    return [
        min(usable_ns, key=lambda dwell_ns: abs(np.log(dwell_ns / share / longest_ns)))
        for share in _SHARES_OF_LONGEST
    ]


def field_of(mosaic: Mosaic) -> Box:
    frame = Box.of(mosaic.tile_shape)
    corner = ((side - _FIELD_PX) // 2 for side in frame.shape)
    return Box.of((_FIELD_PX,) * 2, *corner).intersect(frame)


def noise_of(frames: Sequence[tuple[float, np.ndarray]], pixel_nm: float) -> NoiseCurve:
    """The field may have drifted between them."""
    scans = registered(frames, "The measurement")
    margin = 1 + max(abs(px) for rescan in scans.rescans for px in rescan.offset_px)
    inner = Box.of(scans.scan.shape).grow(-margin).slices
    shorter = [(own.dwell_ns, shifted(own.values, *own.offset_px)[inner]) for own in scans.rescans]
    return NoiseCurve.of([*shorter, (scans.dwell_ns, scans.scan[inner])], pixel_nm)


def measure(
    microscope: Microscope,
    mosaic: Mosaic,
    dwells_ns: Sequence[float],
    faults: Faults,
    assumed: Overheads,
) -> Measurement:
    """In the first of a few tiles, from the middle outward, that shows focused tissue."""
    field, spent_s = field_of(mosaic), []

    def overhead_s(action: Callable[[], object]) -> float:
        microscope.ledger.take()
        action()
        spent_s.append((ledger := microscope.ledger.take()).wall_seconds)
        return max(ledger.wall_seconds - ledger.beam_seconds, 0)

    def scan(visit: Visit, frames: list[tuple[float, np.ndarray]], dwell_ns: float) -> None:
        frames.append((dwell_ns, visit.scan_boxes([field], dwell_ns, 1)[field.slices]))

    tiles = sorted(
        mosaic.tiles, key=lambda tile: float(np.hypot(*tile.box.centre - mosaic.box.centre))
    )
    arrive = partial(microscope.begin_mosaic, mosaic, mosaic.tiles[0].position)
    section_s = overhead_s(
        partial(Visit(microscope, mosaic.imaging, faults, mosaic.name).attempt, arrive)
    )
    for tile in tiles[:: max(len(tiles) // 2 // _PLACES, 1)][:_PLACES]:
        visit = Visit(microscope, mosaic.imaging, faults, place := f"{mosaic.name}/{tile.name}")
        move_s = overhead_s(partial(visit.attempt, partial(microscope.move_to, tile.position)))
        frames: list[tuple[float, np.ndarray]] = []
        grabs_s = [overhead_s(partial(scan, visit, frames, dwell_ns)) for dwell_ns in dwells_ns]
        if not (defect := find_defect(frames[-1][1], mosaic.pixel_nm, faults)):
            break
        log.warning("%s: is %s, so the microscope is measured elsewhere.", place, defect)
    else:
        raise SmartEMError(
            f"{mosaic.name}: each field that was tried is blank, blurred or saturated, so no dwell "
            "can be chosen. Check the focus and the first S-ROI, or give imaging.scan_dwell_ns."
        )
    measured = {"section_s": section_s, "move_s": move_s}
    measured["frame_s"] = np.median(grabs_s) - field.area * assumed.frame_ns_per_px * 1e-9
    if can_rescan := mosaic.imaging.may_choose_rescans:
        patch = as_mask([Box.of((_TRIAL_RESCAN_PX,) * 2, field.top, field.left)], mosaic.tile_shape)
        assumed_s = min(assumed.pattern_seconds(patch.size, *[_TRIAL_RESCAN_PX**2] * 2).values())
        try:
            call_s = overhead_s(partial(microscope.rescan, patch, dwells_ns[0]))
            measured["rescan_s"] = assumed.rescan_s + call_s - assumed_s
        except SmartEMError as error:
            microscope.recover()
            log.warning("A trial rescan failed, so only uniform scans are used. %s", error)
            can_rescan = False
    return Measurement(
        place=place,
        field_nm=field.shape[1] * mosaic.pixel_nm,
        noise=noise_of(frames, mosaic.pixel_nm),
        overheads=assumed.changed(
            **{key: round(max(float(s), 0), 3) for key, s in measured.items()}
        ),
        can_rescan=can_rescan,
        wall_seconds=sum(spent_s),
    )

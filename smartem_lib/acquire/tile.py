"""One tile: the rescans that a policy asks for, registered to the first scan."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policy import Policy, Request, Scanned
from smartem_lib.config.acquisition import Imaging
from smartem_lib.microscope.protocol import Scanner
from smartem_lib.nets.borders import Polarity
from smartem_lib.resample import shifted
from smartem_lib.store.scans import Fusion, Rescan, TileScans


class DecisionError(Exception):
    """The policy could not say where to rescan."""


@dataclass
class Carry:
    """What one tile passes to the next."""

    polarity: Polarity
    offset_px: tuple[int, int] = (0, 0)
    memory: dict[str, float] = field(default_factory=dict)


def rescan_tile(
    scanner: Scanner,
    policy: Policy,
    scans: TileScans,
    settings: Imaging,
    carry: Carry,
    tiles_left: int = 1,
) -> float:
    """Add rescans to `scans` until the policy is done. Returns the seconds that the beam waited."""
    started, scanning_s = time.perf_counter(), 0.0
    fusion = scans.fuse()

    def decide(dwell_ns: np.ndarray, rescans: int) -> Request | None:
        try:
            if rescans == 0:
                carry.polarity.observe(scans.scan, settings.pixel_nm)
            dark = -fusion.image if carry.polarity.bright else fusion.image
            scanned = Scanned(dark, dwell_ns, settings.pixel_nm, rescans, tiles_left, carry.memory)
            return policy.next_rescan(scanned)
        except Exception as error:  # Whatever the cause, the tile can still be finished.
            raise DecisionError(f"{type(error).__name__}: {error}") from error

    with ThreadPoolExecutor(1) as background:
        request = decide(fusion.dwell_ns, 0)
        while request:
            ahead = None
            if settings.decide_ahead:
                expected_ns = fusion.dwell_ns + request.mask * np.float32(request.dwell_ns)
                ahead = background.submit(decide, expected_ns, len(scans.rescans) + 1)
            aimed = shifted(request.mask, -carry.offset_px[0], -carry.offset_px[1])
            before = time.perf_counter()
            values = scanner.rescan(aimed, request.dwell_ns)
            scanning_s += time.perf_counter() - before
            scans.rescans.append(
                _registered(Rescan(values, aimed, request.dwell_ns), fusion, settings, carry)
            )
            request = ahead.result() if ahead else None
            fusion.add(scans.rescans[-1])
            request = request if ahead else decide(fusion.dwell_ns, len(scans.rescans))
    return time.perf_counter() - started - scanning_s


def _registered(rescan: Rescan, fusion: Fusion, settings: Imaging, carry: Carry) -> Rescan:
    """Where the offset cannot be measured, the last one stands."""
    rescan = replace(rescan, has_edge_artefact=rescan.dwell_ns < settings.edge_artefact_below_ns)
    measured = measure_offset(fusion.image, rescan.values, rescan.usable(), settings.max_offset_px)
    carry.offset_px = measured or carry.offset_px
    return replace(rescan, offset_px=carry.offset_px)


def rescanned_share(scans: TileScans) -> float:
    """The share of the pixels that were rescanned at least once."""
    return (
        float(np.logical_or.reduce([r.mask for r in scans.rescans]).mean())
        if scans.rescans
        else 0.0
    )

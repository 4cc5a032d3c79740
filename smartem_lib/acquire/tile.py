"""One tile: the rescans that a policy asks for, registered to the first scan."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policy import Policy, Scanned
from smartem_lib.config.acquisition import Imaging
from smartem_lib.microscope.protocol import Scanner
from smartem_lib.nets.borders import Polarity
from smartem_lib.resample import shifted
from smartem_lib.store.scans import Rescan, TileScans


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
    while True:
        try:
            if not scans.rescans:
                carry.polarity.observe(scans.scan, settings.pixel_nm)
            dark = -fusion.image if carry.polarity.bright else fusion.image
            request = policy.next_rescan(
                Scanned(
                    dark,
                    fusion.dwell_ns,
                    settings.pixel_nm,
                    len(scans.rescans),
                    tiles_left,
                    carry.memory,
                )
            )
        except Exception as error:  # Whatever the cause, the tile can still be finished.
            raise DecisionError(f"{type(error).__name__}: {error}") from error
        if request is None:
            return time.perf_counter() - started - scanning_s
        aimed = shifted(request.mask, -carry.offset_px[0], -carry.offset_px[1])
        before = time.perf_counter()
        values = scanner.rescan(aimed, request.dwell_ns)
        scanning_s += time.perf_counter() - before
        has_artefact = request.dwell_ns < settings.edge_artefact_below_ns
        rescan = Rescan(values, aimed, request.dwell_ns, has_edge_artefact=has_artefact)
        measured = measure_offset(fusion.image, values, rescan.usable(), settings.max_offset_px)
        carry.offset_px = measured or carry.offset_px
        scans.rescans.append(replace(rescan, offset_px=carry.offset_px))
        fusion.add(scans.rescans[-1])


def rescanned_share(scans: TileScans) -> float:
    """The share of the pixels that were rescanned at least once."""
    return (
        float(np.logical_or.reduce([r.mask for r in scans.rescans]).mean())
        if scans.rescans
        else 0.0
    )

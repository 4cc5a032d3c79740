"""One tile: the rescans that a policy asks for, registered to the first scan."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policy import Policy, Request, Scanned, study
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import shifted
from smartem_lib.microscope.protocol import BoxScanner, Scanner
from smartem_lib.nets.borders import Polarity
from smartem_lib.store.scans import Fusion, Rescan, TileScans


class DecisionError(SmartEMError):
    """The policy could not say where to rescan."""


@dataclass
class Carry:
    """What one tile passes to the next."""

    polarity: Polarity
    offset_px: tuple[int, int] = (0, 0)
    memory: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TileBefore:
    """The same tile of the section before. It guides the beam, and never supplies pixels."""

    image: np.ndarray
    dwell_ns: np.ndarray
    memory: dict[str, Any]
    _by_polarity: dict[bool, Scanned] = field(default_factory=dict, repr=False)

    def scanned(self, pixel_nm: float, is_bright: bool) -> Scanned:
        if is_bright not in self._by_polarity:
            image = -self.image if is_bright else self.image
            self._by_polarity[is_bright] = Scanned(image, self.dwell_ns, pixel_nm)
        return self._by_polarity[is_bright]


@contextmanager
def studying(
    load: Callable[[], TileBefore | None], policy: Policy, settings: Imaging, carry: Carry
) -> Iterator["Future[TileBefore | None]"]:
    """Load the tile before and let the policy study it, while the caller moves and scans."""
    is_bright = carry.polarity.bright

    def prepare() -> TileBefore | None:
        if before := load():
            # A policy that fails here does so again when it decides, and is dealt with there.
            with suppress(Exception):
                study(policy, before.scanned(settings.pixel_nm, is_bright))
        return before

    with ThreadPoolExecutor(1) as background:
        yield background.submit(prepare)


def first_scan(scanner: Scanner, settings: Imaging) -> np.ndarray:
    """A copy, because a scanner may fill the same buffer again."""
    if (count := round(settings.first_dwell_ns / settings.scan_dwell_ns)) == 1:
        return np.array(scanner.scan(settings.scan_dwell_ns))
    whole = [Box.of(settings.tile_shape)]
    return np.array(_box_scanner(scanner).scan_boxes(whole, settings.scan_dwell_ns, count))


def begin_tile(scan: np.ndarray, settings: Imaging) -> TileScans:
    return TileScans(scan, settings.first_dwell_ns, settings.fusion == "substitute")


def _box_scanner(scanner: Scanner) -> BoxScanner:
    if not isinstance(scanner, BoxScanner):
        raise SmartEMError("A cascade repeats rectangles, so the scanner needs `scan_boxes`.")
    return scanner


def rescan_tile(
    scanner: Scanner,
    policy: Policy,
    scans: TileScans,
    settings: Imaging,
    carry: Carry,
    tiles_left: int = 1,
    before: TileBefore | None = None,
) -> float:
    """Add rescans to `scans` until the policy is done. Returns the seconds that the beam waited."""
    started, scanning_s = time.perf_counter(), 0.0
    fusion, scratch = scans.fuse(), dict[str, Any]()

    def decide(dwell_ns: np.ndarray, rescans: int) -> Request | None:
        try:
            if rescans == 0:
                carry.polarity.observe(scans.scan, settings.pixel_nm)
            scanned = Scanned(
                -fusion.image if carry.polarity.bright else fusion.image,
                dwell_ns,
                settings.pixel_nm,
                rescans,
                tiles_left,
                carry.memory,
                before.memory if before else {},
                before.scanned(settings.pixel_nm, carry.polarity.bright) if before else None,
                scratch,
            )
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
            beam_on = time.perf_counter()
            rescan = _carry_out(request, scanner, carry.offset_px)
            scanning_s += time.perf_counter() - beam_on
            # Rectangles come from the first scan's own generator, so they lie true.
            scans.rescans.append(
                rescan if request.boxes else _registered(rescan, fusion, settings, carry)
            )
            request = ahead.result() if ahead else None
            fusion.add(scans.rescans[-1])
            request = request if ahead else decide(fusion.dwell_ns, len(scans.rescans))
    return time.perf_counter() - started - scanning_s


def _carry_out(request: Request, scanner: Scanner, offset_px: tuple[int, int]) -> Rescan:
    if request.boxes:
        mask, single_ns = request.mask, request.dwell_ns / request.repeats
        values = _box_scanner(scanner).scan_boxes(request.boxes, single_ns, request.repeats)
    else:
        mask = shifted(request.mask, -offset_px[0], -offset_px[1])
        values = scanner.rescan(mask, request.dwell_ns)
    if np.shape(values) != mask.shape:
        raise SmartEMError(
            f"The scanner's rescan has shape {np.shape(values)}. Return a whole frame, of shape "
            f"{mask.shape}."
        )
    return Rescan(np.array(values), mask, request.dwell_ns)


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

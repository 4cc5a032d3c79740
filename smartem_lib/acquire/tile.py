"""One tile: the rescans that a policy asks for, registered to the first scan."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policy import Policy, Request, Scanned, study
from smartem_lib.acquire.strips import in_tile, joined, strips_of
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
        if before := load() if settings.looks_at_section_before else None:
            # A policy that fails here does so again when it decides, and is dealt with there.
            with suppress(Exception):
                study(policy, before.scanned(settings.pixel_nm, is_bright))
        return before

    with ThreadPoolExecutor(1) as background:
        yield background.submit(prepare)


def begin_tile(scan: np.ndarray, settings: Imaging) -> TileScans:
    return TileScans(scan, settings.first_dwell_ns, settings.fusion == "substitute")


def first_scan(
    scanner: Scanner,
    settings: Imaging,
    on_strip: Callable[[Box, np.ndarray], None] | None = None,
) -> np.ndarray:
    """A copy, because a scanner may fill the same buffer again.

    With `on_strip`, several strips are scanned one by one, and each is handed over at once.
    """
    count = round(settings.first_dwell_ns / settings.scan_dwell_ns)
    dwell_ns = settings.scan_dwell_ns
    if on_strip and settings.strips > 1:
        parts = []
        for box in strips_of(settings.tile_shape, settings.strips):
            parts.append(np.array(_box_scanner(scanner).scan_boxes([box], dwell_ns, 1)[box.slices]))
            on_strip(box, parts[-1])
        return np.concatenate(parts)
    if count == 1:
        return np.array(scanner.scan(dwell_ns))
    whole = [Box.of(settings.tile_shape)]
    return np.array(_box_scanner(scanner).scan_boxes(whole, dwell_ns, count))


def _box_scanner(scanner: Scanner) -> BoxScanner:
    if not isinstance(scanner, BoxScanner):
        raise SmartEMError("These settings scan rectangles, so the scanner needs `scan_boxes`.")
    return scanner


@dataclass
class _Strip:
    """What is known of one strip. Only its own task changes it, and it has one at a time."""

    scans: TileScans
    offset_px: tuple[int, int]
    scratch: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def fusion(self) -> Fusion:
        return self.scans.fuse()


class Rounds:
    """A tile's rescans. The beam takes its strips in turn, while the others are being decided.

    The order is fixed, so the result does not depend on which decision is ready first.
    """

    def __init__(
        self, policy: Policy, settings: Imaging, carry: Carry, tiles_left: int = 1, threads: int = 1
    ) -> None:
        self._policy, self._settings, self._carry = policy, settings, carry
        self._tiles_left, self._threads = tiles_left, ThreadPoolExecutor(threads)
        self._before: TileBefore | None = None
        self._polarity: Future[Polarity]
        self._strips: dict[Box, _Strip] = {}
        self._asked: dict[Box, Future[Request | None]] = {}

    def begin(self, box: Box, scan: np.ndarray) -> None:
        """Start deciding on a strip's first scan. That of a retake replaces it."""
        if box.top == 0:
            observe = self._carry.polarity.observe
            self._polarity = self._threads.submit(observe, scan, self._settings.pixel_nm)
        strip = self._strips[box] = _Strip(begin_tile(scan, self._settings), self._carry.offset_px)
        self._asked[box] = self._threads.submit(self._decide, strip)

    def rescan(self, scanner: Scanner, scans: TileScans, before: TileBefore | None) -> float:
        """Add rescans to `scans` until the policy is done. Returns the seconds of waiting."""
        started, scanning_s, shape = time.perf_counter(), 0.0, scans.scan.shape
        self._before = before if self._settings.looks_at_section_before else None
        for box in strips_of(shape, self._settings.strips):
            if box not in self._strips:
                self.begin(box, scans.scan[box.slices])
        try:
            while self._asked:
                box = next(iter(self._asked))
                request = self._asked.pop(box).result()
                self._carry.offset_px = self._strips[box].offset_px
                if request:
                    scanning_s += self._carry_out(request, scanner, box, shape)
        finally:
            self._threads.shutdown()
            scans.rescans += joined(
                {box: s.scans.rescans for box, s in self._strips.items()}, shape
            )
        return time.perf_counter() - started - scanning_s

    def _carry_out(
        self, request: Request, scanner: Scanner, box: Box, shape: tuple[int, ...]
    ) -> float:
        """Returns the seconds that the scanner took."""
        strip, ahead = self._strips[box], None
        if self._settings.decide_ahead:
            ahead = self._threads.submit(self._decide, strip, request)
        down, right = (0, 0) if request.boxes else strip.offset_px
        mask = in_tile(shifted(request.mask, -down, -right), box, shape)
        beam_on = time.perf_counter()
        if request.boxes:
            boxes = [each.shift(*box.origin) for each in request.boxes]
            single_ns = request.dwell_ns / request.repeats
            values = _box_scanner(scanner).scan_boxes(boxes, single_ns, request.repeats)
        else:
            values = scanner.rescan(mask, request.dwell_ns)
        scanning_s = time.perf_counter() - beam_on
        if np.shape(values) != shape:
            raise SmartEMError(
                f"The scanner's rescan has shape {np.shape(values)}. Return a whole frame, of "
                f"shape {shape}."
            )
        rescan = Rescan(
            np.array(np.asarray(values)[box.slices]), mask[box.slices], request.dwell_ns
        )

        def take_in() -> Request | None:
            if ahead:
                wait([ahead])
            # Rectangles come from the first scan's own generator, so they lie true.
            registered = rescan if request.boxes else self._registered(rescan, strip)
            strip.fusion.add(registered)
            strip.scans.rescans.append(registered)
            return ahead.result() if ahead else self._decide(strip)

        self._asked[box] = self._threads.submit(take_in)
        return scanning_s

    def _registered(self, rescan: Rescan, strip: _Strip) -> Rescan:
        """Where the offset cannot be measured, the last one stands."""
        settings, image = self._settings, strip.fusion.image
        is_unsettled = rescan.dwell_ns < settings.edge_artefact_below_ns
        rescan = replace(rescan, has_edge_artefact=is_unsettled)
        measured = measure_offset(image, rescan.values, rescan.usable(), settings.max_offset_px)
        strip.offset_px = measured or strip.offset_px
        return replace(rescan, offset_px=strip.offset_px)

    def _decide(self, strip: _Strip, under_way: Request | None = None) -> Request | None:
        fusion, before, pixel_nm = strip.fusion, self._before, self._settings.pixel_nm
        coming_ns = under_way.mask * np.float32(under_way.dwell_ns) if under_way else 0
        try:
            is_bright = self._polarity.result().bright
            scanned = Scanned(
                -fusion.image if is_bright else fusion.image,
                fusion.dwell_ns + coming_ns if under_way else fusion.dwell_ns,
                pixel_nm,
                len(strip.scans.rescans) + bool(under_way),
                self._tiles_left,
                self._carry.memory,
                before.memory if before else {},
                before.scanned(pixel_nm, is_bright) if before else None,
                strip.scratch,
            )
            return self._policy.next_rescan(scanned)
        except Exception as error:  # Whatever the cause, the tile can still be finished.
            raise DecisionError(f"{type(error).__name__}: {error}") from error


def rescan_tile(
    scanner: Scanner,
    policy: Policy,
    scans: TileScans,
    settings: Imaging,
    carry: Carry,
    tiles_left: int = 1,
    before: TileBefore | None = None,
) -> float:
    """`Rounds.rescan`, for a first scan that was taken whole."""
    return Rounds(policy, settings, carry, tiles_left).rescan(scanner, scans, before)


def rescanned_share(scans: TileScans) -> float:
    """The share of the pixels that were rescanned at least once."""
    return (
        float(np.logical_or.reduce([r.mask for r in scans.rescans]).mean())
        if scans.rescans
        else 0.0
    )

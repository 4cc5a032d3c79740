"""The first-day check: what the driver assumes, tested on one sacrificial field."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import cv2
import numpy as np
from skimage.registration import phase_cross_correlation

from smartem_lib.acquire.measuring import field_of, ladder_ns, noise_of
from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.quality import find_defect, is_sharp_to_its_corners
from smartem_lib.acquire.rectangles import as_mask
from smartem_lib.config.acquisition import Faults, Overheads, Pattern
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD, measure_levels
from smartem_lib.core.progress import log
from smartem_lib.core.stripes import without_stripes
from smartem_lib.microscope.drivers import Freedom
from smartem_lib.microscope.protocol import (
    Microscope,
    MicroscopeFault,
    PatternScanner,
    SelfChecking,
)
from smartem_lib.microscope.ways import box_around
from smartem_lib.wafer.grid import Mosaic

T = TypeVar("T")

_LONG_DWELL_NS = 1000
_SEARCH_PX = 16
_STAGE_STEP = 0.2
_WIDEST_TRIAL = 3
_PATTERN_KEYS: dict[Pattern, str] = {"crop": "crop_ns_per_px", "stream": "stream_ns_per_point"}


@dataclass
class Findings:
    checks: list[dict[str, Any]] = field(default_factory=list)
    overheads: dict[str, float] = field(default_factory=dict)
    driver: str = ""
    noise: dict[str, Any] | None = None
    """A `NoiseCurve`."""
    stripe_spacing_px: float | None = None
    rescan_offset_px: list[float] | None = None
    sharp_frame_px: tuple[int, int] | None = None
    """The width and height of a wider frame, if one was sharp to its corners."""
    models: dict[str, Any] = field(default_factory=dict)
    """Whether the models suit the tissue."""

    ways: dict[str, str] = field(default_factory=dict)
    """What became of each optional way of rescanning. One that does not work is no failure."""

    def check(self, name: str, passed: object, detail: str) -> None:
        self.checks.append({"name": name, "passed": bool(passed), "detail": detail})

    def remarks(self) -> Iterator[str]:
        if self.noise:
            pairs = zip(self.noise["noise"], self.noise["dwells_ns"], strict=True)
            listed = ", ".join(f"{own / STANDARD.contrast:.2f} at {ns:g} ns" for own, ns in pairs)
            yield f"The noise, against the tissue's contrast, is {listed}."
        if self.stripe_spacing_px:
            yield (
                f"The scans have stripes, {self.stripe_spacing_px:.1f} px apart. They are taken "
                "out before any analysis. They are electrical pickup, whose source a technician "
                "can often remove."
            )
        if self.sharp_frame_px:
            yield "A frame of {} x {} is sharp to its corners.".format(*self.sharp_frame_px)
        if self.models:
            yield self.models["advice"]


class Doctor:
    def __init__(
        self,
        microscope: Microscope,
        mosaic: Mosaic,
        faults: Faults,
        search: float,
        freedom: Freedom,
    ) -> None:
        """`search` is how far, as a share of its size, the stitching looks for a tile."""
        self._microscope, self._mosaic, self._imaging = microscope, mosaic, mosaic.imaging
        self._faults, self._search, self._freedom = faults, search, freedom
        self._ladder_ns = ladder_ns(mosaic.imaging.quality_ns, freedom.dwells_ns)
        self._found = Findings()
        self.short_and_long: tuple[np.ndarray, np.ndarray] | None = None
        """Two scans of the field, unless it is blank."""
        self._pattern_seconds: dict[Pattern, float] = {}
        self._rescan_ns = mosaic.imaging.rescan_dwell_ns / mosaic.imaging.rounds

    def examine(self) -> Findings:
        microscope, mosaic, imaging = self._microscope, self._mosaic, self._imaging
        microscope.check(
            [mosaic], [imaging.scan_dwell_ns, self._rescan_ns, _LONG_DWELL_NS, *self._ladder_ns]
        )
        self._timed("section_s", partial(microscope.begin_mosaic, mosaic, mosaic.tiles[0].position))
        first, second = (
            self._timed("frame_s", partial(microscope.scan, imaging.scan_dwell_ns))
            for _ in range(2)
        )
        defect = find_defect(first, imaging.pixel_nm, self._faults)
        self._found.check(
            "The field shows focused tissue",
            not defect,
            defect or "neither blank, blurred nor saturated",
        )
        fine_steps = len(np.unique(first)) > 256
        self._found.check(
            "Frames have 16 bits", fine_steps, f"{len(np.unique(first))} distinct values"
        )
        if defect != "blank":
            mean = (without_stripes(first) + without_stripes(second)) / 2
            self._measure_noise()
            self._check_rescan(mean)
            self.short_and_long = (
                without_stripes(first),
                without_stripes(microscope.scan(_LONG_DWELL_NS)),
            )
            self._try_other_ways(mean)
            self._check_stage(mean)
            self._fit_clock()
            self._price_patterns()
            self._try_wide_frames()
        if isinstance(microscope, SelfChecking):
            for check in microscope.self_checks():
                self._found.check(*check)
        return self._found

    def _fit_clock(self) -> None:
        """A frame of half the width and height tells what part of each overhead grows with it."""
        rows, columns = self._mosaic.tile_shape
        try:
            imaging = self._imaging.changed(tile_height_px=rows // 2, tile_width_px=columns // 2)
            small = replace(self._mosaic, imaging=imaging, step_px=imaging.tile_shape)
            self._microscope.check([small], [imaging.scan_dwell_ns])
        except (SmartEMError, ValueError):
            log.warning(
                "There is no frame of half this size, so the overheads hold for this one only."
            )
            self._found.overheads |= {"frame_ns_per_px": 0, "rescan_ns_per_px": 0}
            return
        whole = dict(self._found.overheads)
        self._microscope.begin_mosaic(small, self._mosaic.tiles[0].position)
        self._timed("frame_s", partial(self._microscope.scan, imaging.scan_dwell_ns))
        if "rescan_s" in whole:
            patch = next(_corner_patches(imaging.tile_shape))
            self._timed("rescan_s", partial(self._microscope.rescan, patch, self._rescan_ns))
        for name in (name for name in ("frame", "rescan") if f"{name}_s" in whole):
            whole_s, whole_px = whole[f"{name}_s"], rows * columns
            slope = (whole_s - self._found.overheads[f"{name}_s"]) / (
                whole_px - math.prod(imaging.tile_shape)
            )
            slope = min(max(slope, 0), whole_s / whole_px)
            self._found.overheads[f"{name}_s"] = round(whole_s - slope * whole_px, 3)
            self._found.overheads[f"{name}_ns_per_px"] = round(slope * 1e9)

    def _timed(self, overhead: str, action: Callable[[], T]) -> T:
        self._microscope.ledger.take()
        result = action()
        ledger = self._microscope.ledger.take()
        self._found.overheads[overhead] = round(
            max(ledger.wall_seconds - ledger.beam_seconds, 0), 4
        )
        if overhead == "section_s":
            self._found.check(
                "Autofunctions work", not ledger.flags, ", ".join(ledger.flags) or "none failed"
            )
        return result

    def _measure_noise(self) -> None:
        field = field_of(self._mosaic)
        frames = [(ns, self._microscope.scan(ns)[field.slices].copy()) for ns in self._ladder_ns]
        noise = noise_of(frames, self._mosaic.pixel_nm)
        self._found.noise = noise.model_dump()
        self._found.stripe_spacing_px = noise.stripe_spacing_px

    def _try_wide_frames(self) -> None:
        """The widest first. Fewer and larger tiles save most of the overheads."""
        own_px, dwell_ns = self._imaging.tile_width_px, self._ladder_ns[len(self._ladder_ns) // 2]
        for width, height in sorted(self._freedom.frames_px, reverse=True):
            if not own_px < width <= _WIDEST_TRIAL * own_px:
                continue
            imaging = self._imaging.changed(tile_width_px=width, tile_height_px=height)
            wide = replace(self._mosaic, imaging=imaging, step_px=imaging.tile_shape)
            try:
                self._microscope.check([wide], [dwell_ns])
            except SmartEMError:
                continue  # This microscope has no such frame.
            self._microscope.begin_mosaic(wide, self._mosaic.tiles[0].position)
            if is_sharp_to_its_corners(self._microscope.scan(dwell_ns), imaging.pixel_nm):
                self._found.sharp_frame_px = width, height
                return

    def _check_rescan(self, scan: np.ndarray) -> None:
        imaging, check = self._imaging, self._found.check
        patches = list(_corner_patches(scan.shape))
        mask = np.logical_or.reduce(patches)
        try:
            values = self._timed(
                "rescan_s", partial(self._microscope.rescan, mask, self._rescan_ns)
            )
        except MicroscopeFault as fault:
            self._microscope.recover()
            return check("A rescan comes back", False, str(fault))
        inner = [
            cv2.erode(patch.view(np.uint8), np.ones((5, 5), np.uint8)).view(bool)
            for patch in patches
        ]
        offsets = [measure_offset(scan, values, patch, _SEARCH_PX) for patch in inner]
        found = np.array([offset for offset in offsets if offset is not None])
        detail = f"offsets (down, right) of three patches: {offsets}"
        check(
            "Rescans land where the bitmap says, the right way up",
            len(found) == len(patches),
            detail,
        )
        if len(found) < len(patches):
            return
        check("One bitmap pixel is one image pixel", np.ptp(found, axis=0).max() <= 1, detail)
        check(
            "The offset is within imaging.max_offset_px",
            np.abs(found).max() <= imaging.max_offset_px,
            detail,
        )
        self._found.rescan_offset_px = found.mean(axis=0).round(1).tolist()

        core = np.logical_or.reduce(inner)
        difference = (
            values - np.roll(scan, -np.rint(found.mean(axis=0)).astype(int), (0, 1))
        ) / measure_levels(scan).contrast
        step = difference[core].mean()
        check(
            "Rescans are as bright as scans",
            abs(step) < 0.15,
            f"they differ by {step:+.2f} of the contrast",
        )
        rim = mask & ~cv2.erode(mask.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
        rim_step = difference[rim].mean() - step
        excised = self._rescan_ns < imaging.edge_artefact_below_ns
        check(
            "Edge pixels are sound or excised",
            excised or abs(rim_step) < 0.2,
            f"they differ by {rim_step:+.2f} of the contrast",
        )

    def _try_other_ways(self, scan: np.ndarray) -> None:
        microscope, mask = self._microscope, _lopsided_mask(scan.shape)
        ways: dict[str, Callable[[], np.ndarray]] = {
            "grabs": partial(microscope.scan_boxes, _lopsided_boxes(scan.shape), self._rescan_ns, 1)
        }
        if isinstance(microscope, PatternScanner):
            for pattern in _PATTERN_KEYS:
                ways[pattern] = partial(microscope.rescan_by, pattern, mask, self._rescan_ns)
        for way, rescan in ways.items():
            microscope.ledger.take()
            try:
                values = rescan()
            except SmartEMError as error:
                microscope.recover()
                self._found.ways[way] = f"not usable: {error}"
                continue
            ledger = microscope.ledger.take()
            if fault := self._misplacement(
                scan, values, 0 if way == "grabs" else self._imaging.max_offset_px
            ):
                self._found.ways[way] = f"not usable: {fault}"
                continue
            self._found.ways[way] = "works"
            if way in _PATTERN_KEYS:
                self._pattern_seconds[way] = ledger.wall_seconds - ledger.beam_seconds

    def _misplacement(self, scan: np.ndarray, values: np.ndarray, most_px: int) -> str | None:
        patches = [as_mask([box.grow(-2)], scan.shape) for box in _lopsided_boxes(scan.shape)]
        offsets = [measure_offset(scan, values, patch, _SEARCH_PX) for patch in patches]
        found = np.array([offset for offset in offsets if offset is not None])
        if (
            len(found) < len(patches)
            or np.ptp(found, axis=0).max() > 1
            or np.abs(np.median(found, axis=0)).max() > most_px
        ):
            return f"three patches landed at offsets {offsets}"
        return None

    def _price_patterns(self) -> None:
        """What each working pattern took beyond an empty one, for each pixel that it was sent."""
        if "rescan_s" not in self._found.overheads:
            return
        mask = _lopsided_mask(self._mosaic.tile_shape)
        empty_s = Overheads.model_validate(self._found.overheads).empty_pattern_seconds(mask.size)
        sent = {"crop": box_around(mask).area, "stream": int(np.count_nonzero(mask))}
        for pattern, seconds in self._pattern_seconds.items():
            ns_each = max(seconds - empty_s, 0) * 1e9 / sent[pattern]
            self._found.overheads[_PATTERN_KEYS[pattern]] = round(ns_each)

    def _check_stage(self, scan: np.ndarray) -> None:
        start = self._mosaic.tiles[0].box.centre
        for name, axis in (("down", 0), ("right", 1)):
            step = np.eye(2)[axis] * round(_STAGE_STEP * scan.shape[axis])
            self._timed(
                "move_s",
                partial(self._microscope.move_to, self._mosaic.stage_position(start + step)),
            )
            moved = self._microscope.scan(self._imaging.scan_dwell_ns).astype(np.float32)
            seen = phase_cross_correlation(*map(_band_passed, (scan, moved)), normalization=None)[0]
            close = np.abs(seen - step).max() < min(self._search, _STAGE_STEP / 2) * min(scan.shape)
            self._found.check(
                f"A step {name} moves the image as planned",
                close,
                f"planned {step.tolist()} px, seen {seen.tolist()} px",
            )


def _band_passed(image: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), 2) - cv2.GaussianBlur(image, (0, 0), 6)


def _corner_patches(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Three corners, at heights that a flipped bitmap would miss."""
    side = min(shape) // 5
    for down, right in ((0.06, 0.06), (0.06, 0.72), (0.55, 0.06)):
        patch = np.zeros(shape, bool)
        patch[Box.of((side, side), int(down * shape[0]), int(right * shape[1])).slices] = True
        yield patch


def _lopsided_boxes(shape: tuple[int, ...]) -> list[Box]:
    """Off centre on both axes, so that a wrong sign or scale of a pattern's place shows."""
    side = min(shape) // 5
    corners = ((0.1, 0.3), (0.1, 0.72), (0.5, 0.3))
    return [Box.of((side, side), int(y * shape[0]), int(x * shape[1])) for y, x in corners]


def _lopsided_mask(shape: tuple[int, ...]) -> np.ndarray:
    return as_mask(_lopsided_boxes(shape), shape)

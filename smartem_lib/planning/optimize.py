"""The fastest way to image a wafer at a quality, or the best quality in a given time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from smartem_lib.config.acquisition import Overheads, Wafer
from smartem_lib.config.imaging import MIN_STRIP_PX, SCHEDULE_KEYS, Imaging
from smartem_lib.microscope.drivers import Freedom
from smartem_lib.planning.quality import Expected, Quality
from smartem_lib.wafer.clock import spent_dwell_ns, tile_wall_seconds
from smartem_lib.wafer.grid import Mosaic, lay_out

CONVENTIONAL = Imaging(pixel_nm=4, tile_width_px=2048, tile_height_px=1768).uniform(1000)
_PIXEL_SIZES_NM = (4, 5, 6, 7, 8, 10, 12)
AS_GOOD_VI = 0.012
"""The loss is to stay under 0.015 nats, and this leaves a fifth of that for what is not known."""
FLAT_VI = 0.001
"""No time is spent on a gain as small as this."""
_MIN_OVERLAP = 0.03
_MAX_OVERLAP = 0.5
# The quality of rescans was measured in strips of this height.
_LEAST_STRIP_NM = 1536
_MOST_STRIPS = 8


@dataclass(frozen=True)
class Limits:
    """What the user accepts."""

    coarsest_nm: float
    widest_um: float = 40
    """Of a tile. Wider fields lose focus and bend at their edges."""
    overlap_nm: float = 700
    """What stitching needs. This is a tenth of the conventional tile."""
    max_dose_ns: float = 4000
    keeps_frame: bool = False
    """Only the dwells are free, and not the pixel, the frame or the grid."""
    finest_nm: float = 0


@dataclass(frozen=True)
class Option:
    imaging: Imaging
    wafer: Wafer
    tiles: int
    wall_seconds: float
    beam_seconds: float
    expected: Expected

    @property
    def schedule(self) -> dict[str, Any]:
        return self.imaging.schedule | {"strips": self.imaging.strips}

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        keys = {"tile_width_px", "tile_height_px", "pixel_nm", "decide_ahead", "strips"}
        return {
            "wafer": self.wafer.model_dump(include={"grid", "overlap"}),
            "imaging": self.imaging.model_dump(include={*keys, *SCHEDULE_KEYS}),
        }


@dataclass(frozen=True)
class Search:
    """Every option covers at least the tissue that `mosaics`, the present plan, does."""

    mosaics: Sequence[Mosaic]
    wafer: Wafer
    overheads: Overheads
    quality: Quality
    freedom: Freedom
    limits: Limits

    @property
    def has_fixed_grids(self) -> bool:
        """S-ROIs that count their own tiles would cover other tissue with another frame."""
        return any(mosaic.sroi.grid for mosaic in self.mosaics)

    def conventional(self) -> Option:
        area_nm2 = sum(float(m.size_nm.prod() * m.wanted.mean()) for m in self.mosaics)
        wafer = self._covering(CONVENTIONAL, self.wafer.overlap)
        if self.has_fixed_grids:
            step_nm2 = (
                math.prod(CONVENTIONAL.tile_shape)
                * (CONVENTIONAL.pixel_nm * (1 - wafer.overlap)) ** 2
            )
            tiles = math.ceil(area_nm2 / step_nm2)
        else:
            tiles = self._tiles(CONVENTIONAL, wafer)
        return self._option(CONVENTIONAL, wafer, tiles, self.quality.uniform(1000, 4))

    def uniform(self, dwell_ns: float) -> Option:
        """In the present frame."""
        imaging = self.mosaics[0].imaging.uniform(dwell_ns)
        expected = self.quality.uniform(dwell_ns, imaging.pixel_nm)
        return self._option(imaging, self.wafer, self._tiles(imaging, self.wafer), expected)

    def present(self) -> Option:
        """Rescans that we have not measured count as their dose."""
        imaging = self.mosaics[0].imaging
        same = (
            option for option in self.options() if scans_of(option.imaging) == scans_of(imaging)
        )
        as_dose = self.quality.uniform(imaging.effective_dwell_ns, imaging.pixel_nm)
        expected = next((option.expected for option in same), as_dose)
        return self._option(imaging, self.wafer, self._tiles(imaging, self.wafer), expected)

    def as_good_as(self, dwell_ns: float, with_rescans: bool) -> Option:
        """The fastest way to the quality of a uniform scan of this dwell, in the present frame."""
        wanted = self.uniform(dwell_ns)
        search = (
            self
            if with_rescans
            else replace(self, quality=self.quality.model_copy(update={"schedules": []}))
        )
        return fastest(search.options(), wanted.expected.loosened(AS_GOOD_VI)) or wanted

    def options(self) -> Iterator[Option]:
        dwells_ns = [ns for ns in self.freedom.dwells_ns if ns <= self.limits.max_dose_ns]
        for frame, wafer in self._frames():
            tiles = self._tiles(frame, wafer)
            for dwell_ns in dwells_ns:
                expected = self.quality.uniform(dwell_ns, frame.pixel_nm)
                yield self._option(frame.uniform(dwell_ns), wafer, tiles, expected)
            for imaging, expected in self.quality.smart(frame, dwells_ns):
                if imaging.most_dose_ns <= self.limits.max_dose_ns:
                    yield self._option(self._quickest(imaging), wafer, tiles, expected)

    def _quickest(self, imaging: Imaging) -> Imaging:
        """In strips, if the waits that those hide outweigh their calls."""
        height_nm = imaging.tile_height_px * imaging.pixel_nm
        strips = min(int(height_nm / _LEAST_STRIP_NM), imaging.tile_height_px // MIN_STRIP_PX)
        ways = [imaging, imaging.changed(strips=min(max(strips, 1), _MOST_STRIPS))]
        return min(ways, key=lambda way: tile_wall_seconds(way, self.overheads))

    def _frames(self) -> Iterator[tuple[Imaging, Wafer]]:
        present = self.mosaics[0].imaging
        present = present.uniform(present.scan_dwell_ns).changed(
            policy="gain", error_model=None, policy_options={}
        )
        if present.pixel_nm <= self.limits.coarsest_nm:
            yield present, self.wafer
        if self.limits.keeps_frame:
            return
        sizes_nm = {*_PIXEL_SIZES_NM, present.pixel_nm, self.limits.coarsest_nm}
        for pixel_nm, (width, height) in product(sorted(sizes_nm), self.freedom.frames_px):
            frame = present.changed(pixel_nm=pixel_nm, tile_width_px=width, tile_height_px=height)
            overlap = max(
                math.ceil(self.limits.overlap_nm / pixel_nm / min(width, height) * 1e3) / 1e3,
                _MIN_OVERLAP,
            )
            # A grid that is placed by its first tile would lose tissue to a smaller one.
            shrinks = (_size_nm(frame) < _size_nm(present)).any()
            if (
                not self.has_fixed_grids
                and self.limits.finest_nm <= pixel_nm <= self.limits.coarsest_nm
                and width * pixel_nm <= 1000 * self.limits.widest_um
                and overlap <= _MAX_OVERLAP
                and not (shrinks and self.mosaics[0].sroi.is_first_tile)
            ):
                yield frame, self._covering(frame, overlap)

    def _covering(self, frame: Imaging, overlap: float) -> Wafer:
        """With the grid that reaches as far as the present one."""
        present = self.mosaics[0].imaging
        steps = np.subtract(self.wafer.grid_shape, 1) * _step_nm(present, self.wafer.overlap)
        margin = (_size_nm(present) - _size_nm(frame)) / (1 + self.mosaics[0].sroi.is_first_tile)
        counts = np.maximum(np.ceil((steps + margin) / _step_nm(frame, overlap) - 1e-6), 0) + 1
        return self.wafer.model_copy(
            update={"grid": f"{counts[0]:.0f}x{counts[1]:.0f}", "overlap": overlap}
        )

    def _tiles(self, frame: Imaging, wafer: Wafer) -> int:
        if not any(m.sroi.grid or m.sroi.extent_m or m.sroi.outline_m for m in self.mosaics):
            return len(self.mosaics) * math.prod(wafer.grid_shape)
        return sum(lay_out(m.index, m.sroi, wafer, frame).tile_count for m in self.mosaics)

    def _option(self, imaging: Imaging, wafer: Wafer, tiles: int, expected: Expected) -> Option:
        wall_s = tiles * tile_wall_seconds(imaging, self.overheads)
        wall_s += len(self.mosaics) * (self.overheads.section_s - self.overheads.move_s)
        beam_ns = tiles * math.prod(imaging.tile_shape) * spent_dwell_ns(imaging, self.overheads)
        return Option(imaging, wafer, tiles, wall_s, beam_ns * 1e-9, expected)


def scans_of(imaging: Imaging) -> list[Any]:
    """What makes two settings the same way of scanning."""
    rescans = (
        []
        if imaging.is_uniform
        else [imaging.policy, imaging.round_dwells_ns, imaging.decide_ahead]
    )
    return [imaging.scan_dwell_ns, imaging.effective_dwell_ns, *rescans]


def fastest(options: Iterable[Option], worst: Expected) -> Option | None:
    good = (option for option in options if option.expected.is_within(worst))
    return min(good, key=lambda option: option.wall_seconds, default=None)


def best_of(options: Sequence[Option]) -> Option | None:
    """The lowest 2D VI among those that lose neither in 3D nor synapses, or one as good."""
    if not options:
        return None
    least = Expected(*np.min([option.expected for option in options], axis=0))
    sound = [o for o in options if o.expected.is_within(least.loosened(math.inf))] or options
    best = min(option.expected for option in sound)
    return fastest(sound, best.loosened(FLAT_VI))


def best_within(options: Iterable[Option], seconds: float) -> Option | None:
    return best_of([option for option in options if option.wall_seconds <= seconds])


def _size_nm(imaging: Imaging) -> np.ndarray:
    return np.array(imaging.tile_shape) * imaging.pixel_nm


def _step_nm(imaging: Imaging, overlap: float) -> np.ndarray:
    return np.asarray(np.rint(np.array(imaging.tile_shape) * (1 - overlap)) * imaging.pixel_nm)

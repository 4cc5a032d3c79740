"""Settings for the wafer, the microscope and its simulator."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from smartem_lib.config.group import Group, Seconds, Share

Nanoseconds = Annotated[float, Field(ge=0, le=1e6)]

Pattern = Literal["bitmap", "crop", "stream"]
"""How a mask is sent to the patterning generator."""

ASSUMED_TUNING_S = {"contrast": 3, "focus": 10, "lens_alignment": 15, "stigmator": 15}
MAX_GRID_SIDE = 1000
MAX_SECTIONS = 100_000
MAX_TILES = 10_000_000


class Wafer(Group):
    """Where the sections lie."""

    sroi: str | None = None
    """The S-ROI list: a CSV or TSV table, the reference SmartEM's JSON or .mat, or a wafer map,
    which is MagFinder's .magc or SBEMimage's .mass.json."""
    landmarks: str | None = None
    """A table of the stage positions of a wafer map's landmarks."""
    landmark_tolerance_um: float = Field(20, gt=0)
    """A wafer map is refused if its fit misses a landmark by more than this."""
    roi: int = Field(0, ge=0)
    """Which of each section's ROIs in a wafer map is imaged."""
    sections: int | None = Field(None, ge=1, le=MAX_SECTIONS)
    """Image only this many sections. Without `sroi`, the simulator lays them out."""
    block_face: bool = False
    """All `sections` are cut from one block, at the one S-ROI in `sroi`."""
    grid: str = "3x3"
    """Tiles per section as ROWSxCOLUMNS, for S-ROIs that give no size of their own."""
    overlap: float = Field(0.1, ge=0, le=0.5)
    """The share of a tile's width or height that its neighbour also covers."""
    section_nm: float = Field(30, gt=0, le=10_000)
    """Section thickness."""
    stage_calibration: tuple[tuple[float, float], tuple[float, float]] = ((1, 0), (0, 1))
    """Turns a distance (x, y) under the beam into stage travel, for scaled or skewed axes."""

    @field_validator("grid")
    @classmethod
    def _check_grid(cls, grid: str) -> str:
        match = re.fullmatch(r"(\d{1,4})\s*[xX\u00d7]\s*(\d{1,4})", grid)
        if not match or not all(1 <= int(side) <= MAX_GRID_SIDE for side in match.groups()):
            raise ValueError(f"must be ROWSxCOLUMNS, such as 30x30, each from 1 to {MAX_GRID_SIDE}")
        return f"{int(match[1])}x{int(match[2])}"

    @model_validator(mode="after")
    def _check_calibration(self) -> Self:
        (a, b), (c, d) = self.stage_calibration
        if not 0.25 < abs(a * d - b * c) < 4:
            raise ValueError("stage_calibration must keep areas within a factor of 4")
        if (self.landmarks or self.roi) and not self.sroi:
            raise ValueError("landmarks and roi need a wafer map in sroi")
        if self.block_face and not (self.sroi and self.sections):
            raise ValueError("block_face needs sroi, and the number of sections cut so far")
        return self

    @property
    def grid_shape(self) -> tuple[int, int]:
        rows, columns = self.grid.split("x")
        return int(rows), int(columns)


class Overheads(Group):
    """Time that the microscope takes beyond beam time. `smartem doctor` measures it and
    writes it here. The defaults
    are those of the reference's AutoScript microscope, and of our decisions on two cores."""

    frame_s: Seconds = 0.43
    """For each frame or rectangle, whatever its size."""
    frame_ns_per_px: Nanoseconds = 56
    """And for each of its pixels."""
    rescan_s: Seconds = 0.69
    """For each rescan call."""
    rescan_ns_per_px: Nanoseconds = 276
    """And for each pixel of the whole frame."""
    crop_ns_per_px: Nanoseconds | None = None
    """For each pixel of a bitmap that is cropped to its mask. Empty: no bitmap is cropped. Leave
    it to `smartem doctor`, which confirms that cropping works."""
    stream_ns_per_point: Nanoseconds | None = None
    """The same for each point of a stream pattern."""
    grab_rescans: bool = False
    """Rescan rectangles or the whole frame instead of a mask, where that is quicker. This spends
    more beam time than the effective dwell."""
    first_decision_ms_per_um2: float = Field(3.5, ge=0, le=1e6)
    """The wait for a tile's first decision, for each square micrometre of it."""
    later_decision_ms_per_um2: float = Field(3.5, ge=0, le=1e6)
    """The same for each later round."""
    move_s: Seconds = 0.9
    """For moving to the next tile and tuning there. The default is SBEMimage's 0.5 s of settling,
    and 0.4 s for the move, for which its users measure 0.14 to 0.73 s. At the default, the
    plan adds 3 s for each autofunction of contrast, 10 s for one of focus, and 15 s for others."""
    section_s: Seconds = 0.9
    """The same for moving to a new section."""

    def frame_seconds(self, pixels: float) -> float:
        return self.frame_s + pixels * self.frame_ns_per_px * 1e-9

    def pattern_seconds(self, frame_px: int, box_px: float, mask_px: float) -> dict[Pattern, float]:
        """For each pattern that may be used. `box_px` is the area of the box around the mask."""
        seconds: dict[Pattern, float] = {
            "bitmap": self.rescan_s + frame_px * self.rescan_ns_per_px * 1e-9
        }
        if self.crop_ns_per_px is not None:
            seconds["crop"] = (
                self.empty_pattern_seconds(frame_px) + box_px * self.crop_ns_per_px * 1e-9
            )
        if self.stream_ns_per_point is not None:
            seconds["stream"] = (
                self.empty_pattern_seconds(frame_px) + mask_px * self.stream_ns_per_point * 1e-9
            )
        return seconds

    def empty_pattern_seconds(self, frame_px: int) -> float:
        """However little is sent, the whole frame is read back."""
        return self.rescan_s + frame_px * min(self.frame_ns_per_px, self.rescan_ns_per_px) * 1e-9

    def decision_seconds(self, frame_px: int, pixel_nm: float, turn: int) -> float:
        """`turn` counts a tile's rescans from 0."""
        wait_ms = self.later_decision_ms_per_um2 if turn else self.first_decision_ms_per_um2
        return wait_ms * 1e-3 * frame_px * (pixel_nm * 1e-3) ** 2

    def rescan_seconds(self, frame_px: int, pixel_nm: float, turn: int) -> float:
        """Of a whole bitmap, with the wait for its decision."""
        bitmap_s = self.pattern_seconds(frame_px, frame_px, frame_px)["bitmap"]
        return bitmap_s + self.decision_seconds(frame_px, pixel_nm, turn)

    def tile_seconds(self, frame_px: int, pixel_nm: float, rescans: int) -> float:
        """All that a tile takes beyond its beam time."""
        rescans_s = sum(self.rescan_seconds(frame_px, pixel_nm, turn) for turn in range(rescans))
        return self.move_s + self.frame_seconds(frame_px) + rescans_s


Autofunction = Literal["contrast", "focus", "lens_alignment", "stigmator"]


class Instrument(Group):
    """The instrument."""

    driver: str = "simulator"
    """`simulator`, `autoscript`, `obi`, or the name of a plug-in. `none` is for imported tiles,
    and for a machine that only analyses."""
    options: dict[str, Any] = Field({})
    """A plug-in driver's own settings."""
    allow_hardware: bool = False
    """Must be true before a driver connects to a real instrument."""
    host: str | None = None
    """Address of the instrument's server."""
    port: int = Field(7520, ge=1, le=65_535)
    """Port of that server. The default is AutoScript's."""
    application_file: str | None = None
    """AutoScript's patterning application file. Empty: `None`, or `Si` if that is refused."""
    section_autofunctions: tuple[Autofunction, ...] = (
        "contrast",
        "focus",
        "lens_alignment",
        "stigmator",
        "focus",
        "contrast",
    )
    """Run in this order on arriving at a section."""
    tile_autofunctions: tuple[Autofunction, ...] = ()
    """Run in this order at each further tile."""
    max_focus_change_um: float = Field(200, gt=0)
    """An autofocus that moves further than this has failed, and is undone."""
    stage_limits_mm: dict[Literal["x", "y", "z"], tuple[float, float]] = Field({})
    """Lowest and highest safe raw position by axis. Needed if the server reports no limits."""
    decision_threads: int | None = Field(None, ge=1, le=256)
    """Threads for the networks that decide rescans, while the beam waits. Empty: every core, up to
    eight, for a real instrument, and one for the simulator."""
    overheads: Overheads = Overheads()

    @property
    def expected_overheads(self) -> Overheads:
        """With an assumed time for the autofunctions, where none has been measured."""
        tunings = {"move_s": self.tile_autofunctions, "section_s": self.section_autofunctions}
        return self.overheads.changed(
            **{
                key: seconds + sum(ASSUMED_TUNING_S[name] for name in names)
                for key, names in tunings.items()
                if (seconds := getattr(self.overheads, key)) == Overheads.model_fields[key].default
            }
        )


class Faults(Group):
    """What acquisition does when things go wrong."""

    retries: int = Field(3, ge=0, le=20)
    """Further attempts after a lost connection, a failed autofunction or a failed write."""
    retry_wait_s: Seconds = 2
    """Wait before the first retry. It doubles each time."""
    retakes: int = Field(2, ge=0, le=10)
    """How often a blurred, blank or saturated scan is refocused and repeated, then flagged."""
    max_dose_ns: float = Field(4000, gt=0)
    """The most dwell that any pixel may get in one visit to a tile, failed scans included."""
    min_sharpness: Share = 0.1
    """A scan below this is blurred. Focused neuropil gives 0.2 to 0.5; 0 turns the check off."""
    max_saturated: Share = 0.2
    """A scan with a larger share of its pixels at either end of the range is saturated."""


class Simulation(Group):
    """The simulated microscope and its specimen. Errors are standard deviations."""

    specimen: str | None = None
    """A folder or multi-page file of long-dwell sections. Empty: the phantom."""
    labels: str | None = None
    """Neuron ids for `specimen`, used only for scoring."""
    specimen_pixel_nm: float | None = Field(None, ge=1, le=100)
    """Pixel size of `specimen`. Empty: imaging.pixel_nm."""
    seed: int = Field(0, ge=0, lt=2**32)
    """The same seed gives the same scans."""
    noise: Literal["white", "signal", "correlated", "lines"] = "white"
    """White, growing with the signal, or correlated along the scan line. `lines` adds an offset
    to each line, and blurs the image along it as a real short scan does."""
    noise_frames: str | None = None
    """A folder of featureless frames of a real detector, each with its dwell in its name, such as
    blank_500ns.tif. Their noise is played back instead, at the size that noise_level gives."""
    noise_level: float = Field(400, ge=0)
    """Noise is this divided by the square root of the dwell in ns, in 8-bit grey levels."""
    noise_slope: Share = 0
    """The share of the noise at mid grey that is proportional to intensity."""
    noise_floor: float = Field(0, ge=0)
    """Further noise, in grey levels, that no dwell lessens."""
    contrast_halves_after: float | None = Field(None, gt=0)
    """The stain fades along the wafer, to half in this many sections. Empty: it does not."""
    stage_error_nm: float = Field(20, ge=0, le=10_000)
    """Error of each stage move, along each axis."""
    section_rotation_deg: float = Field(1, ge=0, le=360)
    """Rotation of each section."""
    section_shift_nm: float = Field(50, ge=0, le=100_000)
    """Shift of each section, along each axis."""
    section_warp_nm: float = Field(10, ge=0, le=100)
    """Smooth deformation of each section."""
    brightness_drift: float = Field(0.03, ge=0, le=0.3)
    """Relative change of gain and brightness between tiles."""
    rescan_offset_px: tuple[float, float] = (1.8, -2.9)
    """Where a rescan lands, as (down, right) from where it was aimed."""

    @model_validator(mode="after")
    def _check_specimen(self) -> Self:
        if not self.specimen and (self.labels or self.specimen_pixel_nm):
            raise ValueError("labels and specimen_pixel_nm describe a specimen; set specimen too")
        if self.noise_frames and self.noise != "white":
            raise ValueError("noise_frames takes the place of noise; remove one of them")
        return self

"""Settings for what is imaged, and how."""

import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from smartem_lib.config.group import Group

MAX_GRID_SIDE = 1000
MAX_SECTIONS = 100_000
MIN_DWELL_NS = 25

Dwell = Annotated[float, Field(ge=MIN_DWELL_NS, le=100_000)]
Seconds = Annotated[float, Field(ge=0, le=86_400)]
Share = Annotated[float, Field(ge=0, le=1)]


class Wafer(Group):
    """Where the sections lie."""

    sroi: str | None = None
    """The S-ROI list: a CSV or TSV table, or the reference SmartEM's JSON or .mat."""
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
        if self.block_face and not (self.sroi and self.sections):
            raise ValueError("block_face needs sroi, and the number of sections cut so far")
        return self

    @property
    def grid_shape(self) -> tuple[int, int]:
        rows, columns = self.grid.split("x")
        return int(rows), int(columns)


def classifier_name(count: int) -> str:
    return f"count_{count}.safetensors"


class Cascade(Group):
    """For `policy: cascade`. `smartem train-cascade` makes the classifiers and these settings."""

    classifiers: str | None = None
    """The folder that holds count_N.safetensors for each count N."""
    counts: tuple[Annotated[int, Field(ge=1, le=256)], ...] = (1, 4, 12, 44)
    """How many scans, of scan_dwell_ns each, lie behind the image at each stage."""
    threshold: float = Field(0.1, gt=0, lt=1)
    """A place moves up if its probability exceeds this times the step over the full count."""
    carry_targets: bool = True
    """Scan at full count, at once, wherever the slice before showed the structure."""
    cell_nm: float = Field(40, gt=0, le=10_000)
    """Rectangles lie on a grid of this spacing. A wider one gives fewer and larger rectangles."""
    expected_time: float = Field(0.25, gt=0)
    """For the plan only: beam time as a share of a full scan's. It depends on the tissue."""
    expected_rectangles: int = Field(100, ge=0)
    """For the plan only: rectangles on each tile."""

    @field_validator("counts")
    @classmethod
    def _check_counts(cls, counts: tuple[int, ...]) -> tuple[int, ...]:
        if len(counts) < 2 or any(a >= b for a, b in pairwise(counts)):
            raise ValueError("must be two or more counts that rise, such as [1, 4, 12, 44]")
        return counts

    @property
    def classified_counts(self) -> tuple[int, ...]:
        """The full count's classifier only finds the targets for the next slice."""
        return self.counts if self.carry_targets else self.counts[:-1]


_MASKED_RESCAN_KEYS = (
    "rescan_dwell_ns",
    "rescan_rate",
    "rounds",
    "round_growth",
    "decide_ahead",
    "share_budget",
    "max_offset_px",
    "edge_artefact_below_ns",
    *(f"{name}_model" for name in ("decision", "review", "error", "gain", "include", "exclude")),
)


class Imaging(Group):
    """How a tile is scanned. These cannot change once raw/ holds scans."""

    tile_width_px: int = Field(2048, ge=128, le=8192)
    """Frame width."""
    tile_height_px: int = Field(1768, ge=128, le=8192)
    """Frame height."""
    pixel_nm: float = Field(4, ge=1, le=100)
    """Pixel size."""
    scan_dwell_ns: Dwell = 75
    """Dwell of the first scan, which covers the whole tile."""
    rescan_dwell_ns: Dwell = 800
    """Rescan dwell. Effective dwell is at most scan_dwell_ns + rescan_rate x rescan_dwell_ns."""
    rescan_rate: Share = 0.1
    """The largest share of the pixels that is rescanned. 0 gives a uniform scan."""
    policy: Literal["gain", "errnet", "cascade"] = "gain"
    """`gain` rescans where most VI is saved per nanosecond. `errnet` is the paper's policy.
    `cascade` repeats scans of the rectangles that may hold a structure."""
    rounds: int = Field(1, ge=1, le=12)
    """Rescans per tile. Each is decided afresh, and gets an equal part of the rescan time."""
    round_growth: float = Field(2, ge=1, le=4)
    """The first round has rescan_rate, at rescan_dwell_ns / rounds. Each later one is this many
    times slower, on this many times fewer pixels."""
    decide_ahead: bool = False
    """Decide each round while the one before is scanned. The beam waits less, but knows less."""
    share_budget: bool = False
    """Hold rescan_rate over each section instead of each tile, so easy tiles give to hard ones."""
    fusion: Literal["weighted", "substitute"] = "weighted"
    """Average scans by inverse variance, or let the rescan replace the scan as in the paper."""
    max_offset_px: int = Field(6, ge=0, le=32)
    """The largest offset between scan and rescan that is searched for."""
    padding_nm: float = Field(28, ge=0, le=1000)
    """Context rescanned around each predicted error or structure."""
    edge_artefact_below_ns: float = Field(500, ge=0)
    """Rescans faster than this lose their outermost pixel, where the beam has not settled."""
    decision_model: str | None = None
    """Model file for the borders on which rescans are decided. Empty: the fast starter model."""
    review_model: str | None = None
    """The same, for the `gain` policy's rounds after the first. Empty: the strong starter model."""
    error_model: str | None = None
    """Model file for ERRNET. Empty: the starter model."""
    gain_model: str | None = None
    """Model file for the expected VI of the `gain` policy. Empty: the starter model."""
    include_model: str | None = None
    """EMINCLUDE: a model of a structure, such as synapses, that is rescanned before any error."""
    exclude_model: str | None = None
    """EMEXCLUDE: a model of what is never rescanned, such as cell interiors or resin."""
    cascade: Cascade = Cascade()

    @property
    def tile_shape(self) -> tuple[int, int]:
        return self.tile_height_px, self.tile_width_px

    @property
    def round_dwells_ns(self) -> list[float]:
        """Empty for a uniform scan, and for a cascade."""
        if self.policy == "cascade":
            return []
        first_ns = self.rescan_dwell_ns / self.rounds
        return [
            first_ns * self.round_growth**turn for turn in range(self.rounds) if self.rescan_rate
        ]

    @property
    def first_dwell_ns(self) -> float:
        """What every pixel gets."""
        return self.scan_dwell_ns * (self.cascade.counts[0] if self.policy == "cascade" else 1)

    @property
    def full_dwell_ns(self) -> float:
        """A uniform scan of this dwell leaves nothing to be rescanned."""
        if self.policy == "cascade":
            return self.scan_dwell_ns * self.cascade.counts[-1]
        return self.rescan_dwell_ns

    @property
    def most_dose_ns(self) -> float:
        """What a pixel gets if every round chooses it."""
        if self.policy != "cascade":
            return self.scan_dwell_ns + sum(self.round_dwells_ns)
        if self.fusion == "weighted":
            return self.full_dwell_ns
        return self.scan_dwell_ns * sum(self.cascade.counts)

    @model_validator(mode="after")
    def _check_cascade(self) -> Self:
        if self.policy != "cascade":
            if self.cascade != Cascade():
                raise ValueError("the keys under cascade go with policy: cascade")
            return self
        if not self.cascade.classifiers:
            raise ValueError(
                "policy: cascade needs cascade.classifiers; `smartem train-cascade` makes them"
            )
        for key in _MASKED_RESCAN_KEYS:
            if getattr(self, key) != Imaging.model_fields[key].default:
                raise ValueError(f"{key} has no effect on a cascade; remove it")
        return self

    @model_validator(mode="after")
    def _check_rounds(self) -> Self:
        if self.rescan_dwell_ns / self.rounds < MIN_DWELL_NS:
            raise ValueError(
                f"rescan_dwell_ns over {self.rounds} rounds leaves under {MIN_DWELL_NS} ns for "
                "the first; lengthen it or use fewer rounds"
            )
        if (
            self.fusion == "substitute"
            and self.round_dwells_ns
            and (self.rounds > 1 or self.rescan_dwell_ns <= self.scan_dwell_ns)
        ):
            raise ValueError("fusion: substitute needs one round, slower than the first scan")
        if self.gain_model if self.policy == "errnet" else self.error_model:
            raise ValueError(
                "error_model goes with policy: errnet, and gain_model with policy: gain"
            )
        return self

    @property
    def effective_dwell_ns(self) -> float:
        if self.policy == "cascade":
            return self.cascade.expected_time * self.full_dwell_ns
        return self.scan_dwell_ns + self.rescan_rate * self.rescan_dwell_ns


class Overheads(Group):
    """Time that the microscope takes beyond beam time. `smartem doctor` measures it."""

    frame_s: Seconds = 0.63
    """For each frame or rectangle. The default is the reference's figure at 2048 x 1768."""
    rescan_s: Seconds = 1.69
    """For each rescan call. The default is the reference's figure at 2048 x 1768."""
    move_s: Seconds = 0
    """For moving to the next tile and tuning there."""
    section_s: Seconds = 0
    """For moving to a new section and tuning there."""


Autofunction = Literal["contrast", "focus", "lens_alignment", "stigmator"]


class Microscope(Group):
    """The instrument."""

    driver: Literal["simulator", "autoscript", "none"] = "simulator"
    """`none` is for imported tiles, and for a machine that only analyses."""
    allow_hardware: bool = False
    """Must be true before the `autoscript` driver connects."""
    host: str | None = None
    """Address of the AutoScript server."""
    port: int = Field(7520, ge=1, le=65_535)
    """Port of the AutoScript server."""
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
    overheads: Overheads = Overheads()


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


class Simulator(Group):
    """The simulated microscope and its specimen. Errors are standard deviations."""

    specimen: str | None = None
    """A folder or multi-page file of long-dwell sections. Empty: the phantom."""
    labels: str | None = None
    """Neuron ids for `specimen`, used only for scoring."""
    specimen_pixel_nm: float | None = Field(None, ge=1, le=100)
    """Pixel size of `specimen`. Empty: imaging.pixel_nm."""
    seed: int = Field(0, ge=0, lt=2**32)
    """The same seed gives the same scans."""
    noise: Literal["white", "signal", "correlated"] = "white"
    """White, growing with the signal, or correlated along the scan line."""
    noise_level: float = Field(400, ge=0)
    """Noise is this divided by the square root of the dwell in ns, in 8-bit grey levels."""
    noise_slope: Share = 0
    """The share of the noise at mid grey that is proportional to intensity; see `fit-noise`."""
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
        return self

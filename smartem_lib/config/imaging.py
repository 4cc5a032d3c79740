"""Settings for how a tile is scanned."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    FieldSerializationInfo,
    ModelWrapValidatorHandler,
    field_serializer,
    field_validator,
    model_validator,
)

from smartem_lib.config.group import MIN_DWELL_NS, Dwell, Group, Seconds, Share
from smartem_lib.core.arguments import check_pixel_nm
from smartem_lib.core.errors import SmartEMError

AUTO = "auto"
_STAND_IN_NS = 250
_BEST_ROUNDS = 3
_FIRST_SCAN_SHARE = 1 / 3
_FIRST_RATE = 0.35
_MAX_EFFECTIVE_NS = 10_000
MIN_STRIP_PX = 128
PAPER_SCHEDULE: dict[str, Any] = {
    "scan_dwell_ns": 75,
    "rescan_dwell_ns": 800,
    "rescan_rate": 0.1,
    "rounds": 1,
}


def classifier_name(count: int) -> str:
    return f"count_{count}.safetensors"


def best_schedule(effective_ns: float, rounds: int | None = None) -> dict[str, Any]:
    """The division of a beam time that did best on the tuning sections, in steps of 25 ns."""
    if not MIN_DWELL_NS <= effective_ns <= _MAX_EFFECTIVE_NS:
        raise SmartEMError(
            f"effective_dwell_ns: is {effective_ns}. Give nanoseconds, from {MIN_DWELL_NS} to "
            f"{_MAX_EFFECTIVE_NS:,}."
        )
    if effective_ns < 2 * MIN_DWELL_NS:
        return {"scan_dwell_ns": effective_ns, "rescan_rate": 0}
    rounds = rounds or _BEST_ROUNDS
    scan_ns = MIN_DWELL_NS * max(round(effective_ns * _FIRST_SCAN_SHARE / MIN_DWELL_NS), 1)
    each_round_ns = (effective_ns - scan_ns) / rounds
    first_ns = MIN_DWELL_NS * max(round(each_round_ns / _FIRST_RATE / MIN_DWELL_NS), 1)
    return {
        "scan_dwell_ns": scan_ns,
        "rounds": rounds,
        "rescan_dwell_ns": first_ns * rounds,
        "rescan_rate": math.floor(each_round_ns * 1e6 / first_ns) / 1e6,
    }


class Cascade(Group):
    """For `policy: cascade`. `smartem train-cascade` makes the classifiers and these settings."""

    classifiers: str | None = None
    """The folder that holds count_N.safetensors for each count N."""
    counts: tuple[Annotated[int, Field(ge=1, le=256)], ...] = (1, 4, 12, 44)
    """How many scans, of scan_dwell_ns each, lie behind the image at each rung."""
    threshold: float = Field(0.1, gt=0, lt=1)
    """A place moves up if its probability exceeds this times the step over the full count."""
    carry_targets: bool = True
    """Scan at full count, at once, wherever the slice before showed the structure."""
    cell_nm: float = Field(40, gt=0, le=10_000)
    """Rectangles lie on a grid of this spacing. A wider one gives fewer and larger rectangles."""
    grab_s: Seconds = 0
    """What one more rectangle costs on the clock. Rectangles are merged where that is quicker."""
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


SCHEDULE_KEYS = ("scan_dwell_ns", "rescan_dwell_ns", "rescan_rate", "rounds", "round_growth")
_MODEL_KEYS = [
    f"{name}_model" for name in ("decision", "review", "error", "gain", "include", "exclude")
]
_MASKED_RESCAN_KEYS = (
    "rescan_dwell_ns",
    "rescan_rate",
    "rounds",
    "round_growth",
    "decide_ahead",
    "strips",
    "share_budget",
    "enough_vi",
    "max_offset_px",
    "edge_artefact_below_ns",
    *_MODEL_KEYS,
)


class Imaging(Group):
    """How a tile is scanned. These cannot change once raw/ holds scans.

    Its arguments are the config's `imaging` keys. Dwells are in ns, and `pixel_nm` is in nm.

    >>> Imaging(scan_dwell_ns=75, rescan_rate=0.1, rescan_dwell_ns=800).effective_dwell_ns
    155.0
    """

    tile_width_px: int = Field(2048, ge=128, le=8192)
    """Frame width."""
    tile_height_px: int = Field(1768, ge=128, le=8192)
    """Frame height."""
    pixel_nm: float = Field(4, ge=1, le=100)
    """Pixel size."""
    scan_dwell_ns: Dwell = 50
    """Dwell of the first scan, which covers the whole tile. With `auto`, acquisition measures the
    microscope, and follows it with the fastest scans that reach quality_ns."""
    quality_ns: Dwell = 1000
    """The quality that you want, as the dwell of a uniform scan on this microscope. `auto` aims
    for it, and the plan compares with it."""
    rescan_dwell_ns: Dwell = 300
    """Rescan dwell. Effective dwell is at most scan_dwell_ns + rescan_rate x rescan_dwell_ns."""
    rescan_rate: Share = 0.35
    """The largest share of the pixels that is rescanned. 0 gives a uniform scan. `auto` leaves
    the rescans to `scan_dwell_ns: auto`, and beside any other dwell it is 0."""
    policy: str = "gain"
    """`gain` rescans where most VI is saved per nanosecond. `errnet` is the paper's policy.
    `cascade` repeats scans of the rectangles that may hold a structure. Any other name is that of
    a plug-in. All but `gain` start from the paper's schedule: a scan of 75 ns, and one rescan of
    800 ns on a tenth of the pixels."""
    policy_options: dict[str, Any] = Field({})
    """A plug-in policy's own settings."""
    rounds: int = Field(3, ge=1, le=12)
    """Rescans per tile. Each is decided afresh, and gets an equal part of the rescan time.
    If you give rescan_dwell_ns without this, there is one rescan of that dwell."""
    round_growth: float = Field(2, ge=1, le=4)
    """The first round has rescan_rate, at rescan_dwell_ns / rounds. Each later one is this many
    times slower, on this many times fewer pixels."""
    decide_ahead: bool = False
    """Decide each round while the one before is scanned. The beam waits less, but knows less."""
    strips: int = Field(1, ge=1, le=64)
    """The beam takes a tile in this many strips, and scans one while the others are decided. Each
    costs a call in every round, so this suits a scan engine. The section before is not used."""
    share_budget: bool = False
    """Hold rescan_rate over each section instead of each tile, so easy tiles give to hard ones."""
    enough_vi: float = Field(0, ge=0, le=10)
    """A tile gets no further rescan once the `gain` policy expects less VI than this in it."""
    fusion: Literal["weighted", "substitute"] = "weighted"
    """Average scans by inverse variance, or let the rescan replace the scan as in the paper.
    `substitute` also starts from the paper's schedule."""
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

    _measured_keys: tuple[str, ...] = ()
    """Those that are `auto`. They hold stand-ins, until a measurement gives them values."""

    @model_validator(mode="wrap")
    @classmethod
    def _read_auto(cls, values: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(values, dict):
            return validate(values)
        is_auto = values.get("scan_dwell_ns") == AUTO
        is_open = values.get("rescan_rate", AUTO if is_auto else None) == AUTO
        stand_ins = {"scan_dwell_ns": _STAND_IN_NS} if is_auto else {}
        imaging = validate(values | stand_ins | ({"rescan_rate": 0} if is_open else {}))
        if is_auto:
            imaging._measured_keys = ("scan_dwell_ns", "rescan_rate")[: 1 + is_open]
            for key in (*SCHEDULE_KEYS[1:], "policy", "fusion", "share_budget", "decide_ahead"):
                unset = 0 if key == "rescan_rate" else cls.model_fields[key].default
                if values.get(key, unset) not in (unset, AUTO):
                    raise ValueError(
                        f"{key} needs a number in scan_dwell_ns; give one, or remove it"
                    )
        return imaging

    @field_serializer("scan_dwell_ns", "rescan_rate")
    def _write_auto(self, value: float, field: FieldSerializationInfo) -> float | str:
        return AUTO if field.field_name in self._measured_keys else value

    @property
    def is_auto(self) -> bool:
        return bool(self._measured_keys)

    @property
    def may_choose_rescans(self) -> bool:
        return "rescan_rate" in self._measured_keys

    @model_validator(mode="before")
    @classmethod
    def _with_implied_schedule(cls, values: Any) -> Any:
        """Several rounds were measured to pay only under `gain`, with averaged scans."""
        if not isinstance(values, dict):
            return values
        if values.get("policy", "gain") != "gain" or values.get("fusion") == "substitute":
            return PAPER_SCHEDULE | values
        return {"rounds": 1} | values if "rescan_dwell_ns" in values else values

    @classmethod
    def recommended(cls, effective_dwell_ns: float = 155, pixel_nm: float = 4) -> Self:
        """The best known schedule that spends at most this many ns of beam time on each pixel.

        >>> round(Imaging.recommended(effective_dwell_ns=155, pixel_nm=6).effective_dwell_ns)
        155
        """
        check_pixel_nm(pixel_nm)
        return cls(pixel_nm=pixel_nm, **best_schedule(effective_dwell_ns))

    @property
    def tile_shape(self) -> tuple[int, int]:
        return self.tile_height_px, self.tile_width_px

    def uniform(self, dwell_ns: float, **changes: float) -> "Imaging":
        """One scan of the same frame."""
        frame = self.model_dump(
            include={"tile_width_px", "tile_height_px", "pixel_nm", "quality_ns"}
        )
        one_scan = PAPER_SCHEDULE | {"scan_dwell_ns": dwell_ns, "rescan_rate": 0}
        return Imaging(**frame | one_scan | changes)

    @property
    def schedule(self) -> dict[str, Any]:
        """The keys that say how the beam time is divided."""
        return self.model_dump(include=set(SCHEDULE_KEYS))

    @property
    def is_uniform(self) -> bool:
        return self.policy != "cascade" and not self.rescan_rate

    @property
    def looks_at_section_before(self) -> bool:
        """With strips, the cores have no time to spare for it."""
        return not self.is_uniform and self.strips == 1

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
        if self.policy not in ("gain", "errnet", "cascade"):
            for key in _MODEL_KEYS:
                if getattr(self, key):
                    raise ValueError(f"{key} has no effect on a plug-in policy; remove it")
        if self.policy != "cascade":
            if self.cascade != Cascade():
                raise ValueError("the keys under cascade go with policy: cascade")
            return self
        if not self.cascade.classifiers:
            raise ValueError(
                "policy: cascade needs cascade.classifiers; `smartem train-cascade` makes them"
            )
        for key in _MASKED_RESCAN_KEYS:
            default = Imaging.model_fields[key].default
            if getattr(self, key) not in (default, PAPER_SCHEDULE.get(key, default)):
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
        if self.strips > 1:
            if self.policy not in ("gain", "errnet") or self.share_budget or self.is_uniform:
                raise ValueError(
                    "strips go with rescans by gain or errnet, and without share_budget"
                )
            if self.tile_height_px < self.strips * MIN_STRIP_PX:
                raise ValueError(f"each of the strips needs {MIN_STRIP_PX} rows; use fewer")
        if self.enough_vi and self.policy != "gain":
            raise ValueError("enough_vi goes with policy: gain")
        if (self.gain_model and self.policy != "gain") or (
            self.error_model and self.policy != "errnet"
        ):
            raise ValueError(
                "error_model goes with policy: errnet, and gain_model with policy: gain"
            )
        return self

    @property
    def effective_dwell_ns(self) -> float:
        if self.policy == "cascade":
            return self.cascade.expected_time * self.full_dwell_ns
        return self.scan_dwell_ns + self.rescan_rate * self.rescan_dwell_ns

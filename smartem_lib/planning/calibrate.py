"""Calibration: which schedule suits this tissue and this microscope, in beam time and wall time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.group import MIN_DWELL_NS
from smartem_lib.config.imaging import SCHEDULE_KEYS, Imaging
from smartem_lib.config.learning import Calibration
from smartem_lib.planning.speedup import UniformCurve
from smartem_lib.planning.trials import Trial

CLOCKS = ("beam", "wall")
_CHOOSING, _CONFIRMING = slice(0, None, 2), slice(1, None, 2)
_CONFIDENCE = 0.95
_MAX_FIELDS = 1000
_MAX_ROUNDS = 6
_RATES = (0.02, 0.5)


@dataclass(frozen=True)
class CalibrationAims:
    """What the lab asks, and of what instrument."""

    settings: Calibration
    imaging: Imaging
    overheads: Overheads
    section_nm: float

    @property
    def budget_ns(self) -> float:
        """Time for each pixel of the volume, before overlap and overheads."""
        voxel_nm3 = self.imaging.pixel_nm**2 * self.section_nm
        return self.settings.days * 86_400 / math.prod(self.settings.volume_um) * voxel_nm3

    def overhead_ns(self, clock: str, rescans: int) -> float:
        """What the clock adds to the effective dwell."""
        tile_px = math.prod(self.imaging.tile_shape)
        fixed_s = self.overheads.tile_seconds(tile_px, self.imaging.pixel_nm, rescans)
        return fixed_s / tile_px * 1e9 if clock == "wall" else 0.0


def candidate_trials(
    question: CalibrationAims, imaging: Imaging, dwells_ns: Sequence[float]
) -> list[Trial]:
    """Every schedule that can be replayed from frames at these dwells, each used once."""
    frames, trials = Counter(dwells_ns), {}
    for scan_ns, round_ns in product(frames, frames):
        for rounds in range(1, 2 if imaging.fusion == "substitute" else _MAX_ROUNDS + 1):
            needed = Counter(round_ns * imaging.round_growth**turn for turn in range(rounds))
            if round_ns <= scan_ns or not needed <= frames:
                break
            budgets_ns = [
                question.budget_ns - question.overhead_ns(clock, rounds) for clock in CLOCKS
            ]
            for effective_ns in (*question.settings.effective_dwells_ns, *budgets_ns):
                rate = math.floor((effective_ns - scan_ns) / (rounds * round_ns) * 1e4) / 1e4
                if _RATES[0] <= rate <= _RATES[1]:
                    name = f"{scan_ns:g} ns + {rounds} round(s) from {rate:.2%} at {round_ns:g} ns"
                    schedule = imaging.changed(
                        scan_dwell_ns=scan_ns,
                        rescan_dwell_ns=rounds * round_ns,
                        rescan_rate=rate,
                        rounds=rounds,
                    )
                    trials[name] = Trial(name, schedule, is_guided=False)
    return list(trials.values())


class Margin(NamedTuple):
    """By how much VI a schedule beats a uniform scan, on fields that did not choose it."""

    mean: float
    low: float
    high: float
    fields_to_settle: int | None
    """How many more would make the interval exclude 0. None if no feasible number would."""

    @classmethod
    def of(cls, gains: np.ndarray) -> Self:
        mean = float(gains.mean())
        if len(gains) < 2:
            return cls(mean, -math.inf, math.inf, 2)
        spread = float(gains.std(ddof=1))
        counts = np.arange(len(gains), max(_MAX_FIELDS // 2, len(gains)) + 1)
        reaches = stdtrit(counts - 1, (1 + _CONFIDENCE) / 2) * spread / np.sqrt(counts)
        enough = np.flatnonzero(reaches < abs(mean))
        # Every other field confirms.
        more = 2 * int(enough[0]) if len(enough) else None
        return cls(mean, mean - float(reaches[0]), mean + float(reaches[0]), more)


@dataclass(frozen=True)
class Calibrator:
    """The best of many noisy means looks better than it is. So every other field chooses a
    schedule, and the rest have to confirm that it wins.
    """

    question: CalibrationAims
    curve: UniformCurve
    schedules: pd.DataFrame
    """For each candidate: its settings, mean VI, and cost by each clock in ns per pixel."""
    vi: np.ndarray
    """(candidate, field)"""

    @classmethod
    def of(cls, question: CalibrationAims, outcomes: pd.DataFrame, trials: Sequence[Trial]) -> Self:
        curve, by_field = UniformCurve.of(outcomes), outcomes.pivot_table("vi", "trial", "scene")
        vi = by_field.loc[[trial.name for trial in trials]].to_numpy()
        rows = [
            {
                "schedule": trial.name,
                "vi": own.mean(),
                "equal_vi_dwell_ns": curve.dwell_for(own.mean()),
            }
            | {
                f"{clock}_ns": trial.imaging.effective_dwell_ns
                + question.overhead_ns(clock, trial.imaging.rounds)
                for clock in CLOCKS
            }
            | trial.imaging.schedule
            for trial, own in zip(trials, vi, strict=True)
        ]
        columns = ["schedule", "vi", "equal_vi_dwell_ns", "beam_ns", "wall_ns", *SCHEDULE_KEYS]
        return cls(question, curve, pd.DataFrame(rows, columns=columns), vi)

    def answers(self) -> Iterator[dict[str, Any]]:
        for clock in CLOCKS:
            yield {"scenario": "budget", "clock": clock, **self._best_within_budget(clock)}
            yield {"scenario": "quality", "clock": clock, **self._fastest_at_quality(clock)}

    @cached_property
    def _choosing(self) -> tuple[pd.DataFrame, UniformCurve]:
        return self.schedules.assign(vi=self.vi[:, _CHOOSING].mean(axis=1)), self.curve.of_scenes(
            _CHOOSING
        )

    def _best_within_budget(self, clock: str) -> dict[str, Any]:
        budget, (schedules, curve) = self.question.budget_ns, self._choosing
        uniform_ns = budget - self.question.overhead_ns(clock, 0)
        if uniform_ns < MIN_DWELL_NS:
            return {
                "verdict": f"No scan fits: the overheads leave {uniform_ns:.0f} ns for the beam."
            }
        better = (schedules[f"{clock}_ns"] <= budget + 1e-6) & (
            schedules.vi < curve.vi_at(uniform_ns)
        )
        uniform_ns = min(uniform_ns, self.curve.dwells_ns[-1])
        return self._answer(schedules[better].sort_values("vi"), uniform_ns, clock, uniform_ns)

    def _fastest_at_quality(self, clock: str) -> dict[str, Any]:
        (schedules, curve), overhead_ns = self._choosing, self.question.overhead_ns(clock, 0)
        uniform_ns = self.question.settings.quality_ns or self.curve.shortest_adequate_ns()
        faster = schedules[f"{clock}_ns"] < uniform_ns + overhead_ns
        chosen = schedules[faster & (schedules.vi <= curve.vi_at(uniform_ns))].sort_values(
            f"{clock}_ns"
        )
        # It has to beat the uniform scan that takes as long as it does.
        return self._answer(chosen, uniform_ns, clock, chosen[f"{clock}_ns"].min() - overhead_ns)

    def _answer(
        self, chosen: pd.DataFrame, uniform_ns: float, clock: str, rival_ns: float
    ) -> dict[str, Any]:
        uniform_ns = float(np.floor(uniform_ns))
        uniform = {
            "verdict": f"A uniform {uniform_ns:g} ns scan is the better choice.",
            "vi": self.curve.vi_at(uniform_ns),
            "ns_per_px": uniform_ns + self.question.overhead_ns(clock, 0),
            "imaging": {"scan_dwell_ns": uniform_ns, "rescan_rate": 0},
        }
        if chosen.empty:
            return uniform
        best, vi = chosen.head(1).to_dict("records")[0], self.vi[chosen.index[0], _CONFIRMING]
        curve = self.curve.of_scenes(_CONFIRMING)
        margin, shortfall = (Margin.of(curve.each_at(ns) - vi) for ns in (rival_ns, uniform_ns))
        evidence = {
            "vi_gain": margin.mean,
            "vi_gain_interval": [margin.low, margin.high] if len(vi) > 1 else None,
            "more_fields": margin.fields_to_settle,
        }
        if margin.low > 0 and shortfall.high >= 0:
            return evidence | {
                "verdict": f"{best['schedule']} beats a uniform {uniform_ns:g} ns scan.",
                "vi": float(vi.mean()),
                "equal_vi_dwell_ns": curve.dwell_for(float(vi.mean())),
                "ns_per_px": best[f"{clock}_ns"],
                "imaging": {key: best[key] for key in SCHEDULE_KEYS},
            }
        doubt = (
            f"{best['schedule']} looked better on half of the fields, but not clearly on the rest."
        )
        if margin.fields_to_settle:
            doubt += f" About {margin.fields_to_settle} more fields would settle it."
        return uniform | evidence | {"verdict": f"{uniform['verdict']} {doubt}"}

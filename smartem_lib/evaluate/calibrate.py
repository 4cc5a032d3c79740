"""Calibration: which schedule suits this tissue and this microscope, in beam time and wall time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.group import MIN_DWELL_NS
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.learning import Calibration
from smartem_lib.evaluate.speedup import UniformCurve
from smartem_lib.evaluate.trials import Trial
from smartem_lib.wafer.estimate import tile_wall_seconds

CLOCKS = ("beam", "wall")
SCHEDULE_KEYS = ["scan_dwell_ns", "rescan_dwell_ns", "rescan_rate", "rounds", "round_growth"]
_MAX_ROUNDS = 6
_RATES = (0.02, 0.5)


@dataclass(frozen=True)
class Question:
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

    def overhead_ns(self, clock: str, rescans: float) -> float:
        """What the clock adds to the effective dwell."""
        tile_px = math.prod(self.imaging.tile_shape)
        fixed_s = tile_wall_seconds(tile_px, 0, rescans, self.overheads)
        return fixed_s / tile_px * 1e9 if clock == "wall" else 0.0


def candidate_trials(
    question: Question, imaging: Imaging, dwells_ns: Sequence[float]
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
                    trials[name] = Trial(name, schedule)
    return list(trials.values())


@dataclass(frozen=True)
class Calibrator:
    question: Question
    curve: UniformCurve
    schedules: pd.DataFrame
    """For each candidate: its settings, mean VI, and cost by each clock in ns per pixel."""

    @classmethod
    def of(
        cls, question: Question, outcomes: pd.DataFrame, trials: Sequence[Trial]
    ) -> "Calibrator":
        curve, mean_vi = UniformCurve.of(outcomes), outcomes.groupby("trial").vi.mean()
        rows = [
            {
                "schedule": trial.name,
                "vi": mean_vi[trial.name],
                "equal_vi_dwell_ns": curve.dwell_for(mean_vi[trial.name]),
            }
            | {
                f"{c}_ns": trial.imaging.effective_dwell_ns
                + question.overhead_ns(c, trial.imaging.rounds)
                for c in CLOCKS
            }
            | trial.imaging.model_dump(include=set(SCHEDULE_KEYS))
            for trial in trials
        ]
        columns = ["schedule", "vi", "equal_vi_dwell_ns", "beam_ns", "wall_ns", *SCHEDULE_KEYS]
        return cls(question, curve, pd.DataFrame(rows, columns=columns))

    def answers(self) -> Iterator[dict[str, Any]]:
        for clock in CLOCKS:
            yield {"scenario": "budget", "clock": clock, **self._best_within_budget(clock)}
            yield {"scenario": "quality", "clock": clock, **self._fastest_at_quality(clock)}

    def _best_within_budget(self, clock: str) -> dict[str, Any]:
        budget = self.question.budget_ns
        uniform_ns = budget - self.question.overhead_ns(clock, 0)
        if uniform_ns < MIN_DWELL_NS:
            return {
                "verdict": f"No scan fits: the overheads leave {uniform_ns:.0f} ns for the beam."
            }
        better = (self.schedules[f"{clock}_ns"] <= budget + 1e-6) & (
            self.schedules.vi < self.curve.vi_at(uniform_ns)
        )
        return self._answer(
            self.schedules[better].sort_values("vi"),
            min(uniform_ns, self.curve.dwells_ns[-1]),
            clock,
        )

    def _fastest_at_quality(self, clock: str) -> dict[str, Any]:
        uniform_ns = self.question.settings.quality_ns or self.curve.shortest_adequate_ns()
        faster = self.schedules[f"{clock}_ns"] < uniform_ns + self.question.overhead_ns(clock, 0)
        good = self.schedules.vi <= self.curve.vi_at(uniform_ns)
        return self._answer(
            self.schedules[faster & good].sort_values(f"{clock}_ns"), uniform_ns, clock
        )

    def _answer(self, winners: pd.DataFrame, uniform_ns: float, clock: str) -> dict[str, Any]:
        uniform_ns = float(np.floor(uniform_ns))
        if winners.empty:
            return {
                "verdict": f"A uniform {uniform_ns:g} ns scan is the better choice.",
                "vi": self.curve.vi_at(uniform_ns),
                "ns_per_px": uniform_ns + self.question.overhead_ns(clock, 0),
                "imaging": {"scan_dwell_ns": uniform_ns, "rescan_rate": 0},
            }
        best = winners.head(1).to_dict("records")[0]
        return {
            "verdict": f"{best['schedule']} beats a uniform {uniform_ns:g} ns scan.",
            "vi": best["vi"],
            "ns_per_px": best[f"{clock}_ns"],
            "imaging": {key: best[key] for key in SCHEDULE_KEYS},
        }

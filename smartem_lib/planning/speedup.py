"""How much beam time a schedule saves over the uniform scan of the same quality."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

_BOOTSTRAP_DRAWS = 2000
_RUN_SECTIONS = 4
_SIGNIFICANCE = 0.05
_TINY_VI = 1e-9


def p_lower(first: np.ndarray, second: np.ndarray) -> float:
    """One-sided Wilcoxon signed-rank test that `first` is lower."""
    return (
        float(scipy.stats.wilcoxon(first, second, alternative="less").pvalue)
        if np.any(first != second)
        else 1.0
    )


def resampled_runs(count: int) -> np.ndarray:
    """Bootstrap draws of scenes. Sections of a stack are not independent, so runs are drawn."""
    run = min(_RUN_SECTIONS, max(count // 4, 1))
    starts = np.random.default_rng(0).integers(count, size=(_BOOTSTRAP_DRAWS, -(-count // run), 1))
    return ((starts + np.arange(run)) % count).reshape(_BOOTSTRAP_DRAWS, -1)[:, :count]


@dataclass(frozen=True)
class UniformCurve:
    dwells_ns: np.ndarray
    vi: np.ndarray
    """(dwell, scene)"""

    @classmethod
    def of(cls, outcomes: pd.DataFrame, column: str = "vi") -> Self:
        rows = outcomes[outcomes.trial.str.startswith("uniform")]
        table = rows.pivot_table(column, rows.effective_dwell_ns.round(3), "scene")
        return cls(table.index.to_numpy(), table.to_numpy())

    def _fitted(self, scenes: np.ndarray | slice) -> np.ndarray:
        measured = self.vi[:, scenes].mean(axis=1)
        means = scipy.optimize.isotonic_regression(measured, increasing=False).x
        return np.asarray(np.log(np.maximum(means, _TINY_VI)))

    def dwell_for(self, vi: float, scenes: np.ndarray | slice = slice(None)) -> float:
        """The shortest dwell with this mean VI on a monotone fit, within the measured range."""
        fitted, shortest = np.unique(self._fitted(scenes), return_index=True)
        logarithm = np.interp(np.log(max(vi, _TINY_VI)), fitted, np.log(self.dwells_ns[shortest]))
        return float(np.clip(np.exp(logarithm), self.dwells_ns.min(), self.dwells_ns.max()))

    def vi_at(self, dwell_ns: float) -> float:
        return float(
            np.exp(np.interp(np.log(dwell_ns), np.log(self.dwells_ns), self._fitted(slice(None))))
        )

    def each_at(self, dwell_ns: float) -> np.ndarray:
        """Each scene's VI. The curve is convex, so their mean is interpolated in logarithms."""
        straight = np.array(
            [np.interp(np.log(dwell_ns), np.log(self.dwells_ns), vi) for vi in self.vi.T]
        )
        means = np.log(np.maximum(self.vi.mean(axis=1), _TINY_VI))
        mean = np.exp(np.interp(np.log(dwell_ns), np.log(self.dwells_ns), means))
        return np.asarray(straight * mean / max(straight.mean(), _TINY_VI))

    def of_scenes(self, scenes: slice) -> "UniformCurve":
        return UniformCurve(self.dwells_ns, self.vi[:, scenes])

    def shortest_adequate_ns(self) -> float:
        """The paper's rule: the first dwell on which no longer one improves significantly."""
        return next(
            float(dwell_ns)
            for index, dwell_ns in enumerate(self.dwells_ns)
            if all(
                p_lower(longer, self.vi[index]) >= _SIGNIFICANCE for longer in self.vi[index + 1 :]
            )
        )

    def longest_not_better_ns(self, vi: np.ndarray) -> float | None:
        """The paper's statistic: the last dwell before uniform scans are significantly better."""
        longest = None
        for dwell_ns, uniform in zip(self.dwells_ns, self.vi, strict=True):
            if p_lower(uniform, vi) < _SIGNIFICANCE:
                break
            longest = float(dwell_ns)
        return longest


def compare(outcomes: pd.DataFrame, trial: str) -> dict[str, Any]:
    """A trial against the uniform curve, and against the uniform scan of nearest beam time."""
    curve, rows = UniformCurve.of(outcomes), outcomes[outcomes.trial == trial].sort_values("scene")
    vi, spent_ns = rows.vi.to_numpy(), rows.effective_dwell_ns.to_numpy()
    draws = resampled_runs(len(vi))
    speedups = [curve.dwell_for(vi[draw].mean(), draw) / spent_ns[draw].mean() for draw in draws]
    nearest = int(np.abs(curve.dwells_ns - spent_ns.mean()).argmin())
    equal_ns, not_better_ns = curve.dwell_for(vi.mean()), curve.longest_not_better_ns(vi)
    figures = {
        "effective_dwell_ns": float(spent_ns.mean()),
        "rescans_per_tile": float(rows.rescans.mean()),
        "vi": float(vi.mean()),
        "equal_vi_dwell_ns": equal_ns,
        "equal_vi_speedup": equal_ns / spent_ns.mean(),
        "equal_vi_speedup_interval": np.percentile(speedups, [2.5, 97.5]).tolist(),
        "wilcoxon_speedup": not_better_ns and not_better_ns / spent_ns.mean(),
        "uniform_dwell_ns": float(curve.dwells_ns[nearest]),
        "uniform_vi": float(curve.vi[nearest].mean()),
        "p_better_than_uniform": p_lower(vi, curve.vi[nearest]),
    }
    if "vi_labels" in rows:
        figures["vi_labels"] = float(rows.vi_labels.mean())
        by_labels, own = UniformCurve.of(outcomes, "vi_labels"), rows.vi_labels.to_numpy()
        figures["uniform_vi_labels"] = float(by_labels.vi[nearest].mean())
        figures["speedup_labels"] = by_labels.dwell_for(own.mean()) / spent_ns.mean()
        speedups = [by_labels.dwell_for(own[d].mean(), d) / spent_ns[d].mean() for d in draws]
        figures["speedup_labels_interval"] = np.percentile(speedups, [2.5, 97.5]).tolist()
    return figures

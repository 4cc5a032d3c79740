"""Smart against uniform scans, simulated from long-dwell images."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging
from smartem_lib.planning.speedup import compare
from smartem_lib.planning.trials import Trial, uniform_trial
from smartem_lib.wafer.clock import tile_wall_seconds

UNIFORM_DWELLS_NS = (25, 50, 75, 155, 300, 500, 700, 1000)


def uniform_trials(imaging: Imaging, *also_ns: float) -> list[Trial]:
    return [uniform_trial(imaging, dwell_ns) for dwell_ns in sorted({*UNIFORM_DWELLS_NS, *also_ns})]


def summarise(
    outcomes: pd.DataFrame, trials: Sequence[Trial], overheads: Overheads
) -> dict[str, Any]:
    """The first trial's figures at the top, then every other trial's and the uniform curve."""
    compared = {trial.name: compare(outcomes, trial.name) for trial in trials}
    for trial in trials:
        figures = compared[trial.name]
        equal = trial.imaging.uniform(figures["equal_vi_dwell_ns"])
        figures["wall_speedup"] = tile_wall_seconds(equal, overheads) / tile_wall_seconds(
            trial.imaging, overheads
        )
    uniform = outcomes[outcomes.trial.str.startswith("uniform")].drop(columns=["scene", "rescans"])
    curve = (
        uniform.groupby("trial", sort=False)
        .mean()
        .round(5)
        .rename(columns={"effective_dwell_ns": "dwell_ns"})
    )
    schedule = {"policy": trials[0].imaging.policy, **trials[0].imaging.schedule}
    return {
        "images": int(outcomes.scene.nunique()),
        "schedule": schedule,
        **compared.pop(trials[0].name),
        "others": compared,
        "uniform": curve.to_dict("records"),
    }


def describe(figures: dict[str, Any]) -> str:
    schedule, (low, high) = figures["schedule"], figures["equal_vi_speedup_interval"]
    lines = [
        f"Simulated scans of {figures['images']} images, with {figures['simulated_noise']} noise.",
        "Rescans land off their aim, and fast ones lose their edge, as on real hardware.",
        f"{schedule['scan_dwell_ns']:g} ns, then {schedule['rounds']} round(s) of rescans: "
        f"{figures['effective_dwell_ns']:.0f} ns in all.",
        f"VI against a 1,200 ns scan: {figures['vi']:.3f} nats; uniform at the same beam time: "
        f"{figures['uniform_vi']:.3f} (p = {figures['p_better_than_uniform']:.2g}).",
        f"Equal-VI speed-up: {figures['equal_vi_speedup']:.2f}x in beam time (95%: {low:.2f} to "
        f"{high:.2f}), {figures['wall_speedup']:.2f}x in wall time with the reference's overheads.",
    ]
    if figures["wilcoxon_speedup"]:
        lines.append(f"By the paper's Wilcoxon statistic: {figures['wilcoxon_speedup']:.2f}x.")
    if "vi_labels" in figures:
        smart, uniform = figures["vi_labels"], figures["uniform_vi_labels"]
        lines.append(f"VI against the labels: {smart:.3f}; uniform: {uniform:.3f}.")
    lines += [
        f"{name} masks: {other['equal_vi_speedup']:.2f}x"
        for name, other in figures["others"].items()
    ]
    return "\n".join(lines)

"""Microscope time saved by the shipped defaults, in the beam and on the clock.

Scans of the mouse test sections and of `fly-vnc` 10-19 are simulated, with the rescans' offset
and edge artefact on. Plans are for the paper's wafer, with pixels of up to the cortex's 6 nm.
"""

import numpy as np
from scipy.stats import binomtest

from benchmarks.common import options, report
from benchmarks.ties import win_rate
from benchmarks.tissues import cortex, fly_vnc
from benchmarks.trials import CONVENTIONAL_DOSE_NS, outcomes_of, summary_of
from smartem_lib.config.acquisition import Overheads, Wafer
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import Multiresolution
from smartem_lib.microscope.drivers import Freedom
from smartem_lib.microscope.obi import DWELLS_NS
from smartem_lib.planning.optimize import CONVENTIONAL, Limits, Search, fastest
from smartem_lib.planning.quality import Quality
from smartem_lib.planning.simulated import summarise
from smartem_lib.planning.speedup import compare, resampled_runs
from smartem_lib.planning.trials import Trial
from smartem_lib.project.optimizing import AS_GOOD_VI, Wish
from smartem_lib.wafer.mosaics import lay_out_wafer, simulated_ribbon

TIES = 200
ANY_FRAME = Limits(coarsest_nm=6)
AUTOSCRIPT = Overheads()
# An assumption: a call costs 10 ms, and only the wait for decisions stays.
SCAN_ENGINE = AUTOSCRIPT.changed(frame_s=0.01, frame_ns_per_px=0, rescan_s=0.01, rescan_ns_per_px=0)
INSTRUMENTS = {
    "autoscript": (AUTOSCRIPT, Freedom()),
    "scan_engine": (SCAN_ENGINE, Freedom(dwells_ns=DWELLS_NS)),
}


def optimised(overheads, freedom, limits=ANY_FRAME, tolerance=Wish.tolerance):
    """The search, and what `smartem plan --optimize --coarsest-nm 6` chooses from it."""
    wafer, quality = Wafer(grid="30x30"), Quality.ours()
    mosaics = lay_out_wafer(simulated_ribbon(94), wafer, CONVENTIONAL, Multiresolution())
    search = Search(mosaics, wafer, overheads, quality, freedom, limits)
    return search, fastest(search.options(), quality.uniform_vi(1000, 4) + tolerance)


def at_6_nm(imaging):
    """With the same dose on each area. The cortex has no finer pixels to try."""
    scale = (6 / imaging.pixel_nm) ** 2
    return imaging.changed(
        pixel_nm=6,
        scan_dwell_ns=imaging.scan_dwell_ns * scale,
        rescan_dwell_ns=imaging.rescan_dwell_ns * scale,
    )


def against_uniform(search, plan, measured):
    """On the clock, against the fastest uniform scan of the VI that the plan was measured at."""
    if plan.imaging.is_uniform:
        return 1.0, [1.0, 1.0]
    uniform = [o for o in search.options() if o.imaging.is_uniform]
    speedups = [measured["equal_vi_speedup"], *measured["equal_vi_speedup_interval"]]
    value, *interval = (
        min(
            o.wall_seconds
            for o in uniform
            if at_6_nm(o.imaging).scan_dwell_ns >= s * measured["effective_dwell_ns"]
        )
        / plan.wall_seconds
        for s in speedups
    )
    return value, interval


def label_gap(outcomes, trial, other):
    """The mean by which a trial's VI against the labels exceeds another's, and its interval."""
    by_scene = outcomes.pivot_table("vi_labels", "scene", "trial")
    gaps = (by_scene[trial] - by_scene[other]).to_numpy()
    return [
        float(gaps.mean()),
        np.percentile(gaps[resampled_runs(len(gaps))].mean(axis=1), [2.5, 97.5]).tolist(),
    ]


if __name__ == "__main__":
    chosen = options(__doc__, cores=2)
    default, plans = (
        Imaging.recommended(155, 6),
        {name: optimised(*how) for name, how in INSTRUMENTS.items()},
    )
    # What `smartem init --sroi` chooses.
    new_search, new_plan = optimised(AUTOSCRIPT, Freedom(), Limits(4, keeps_frame=True), AS_GOOD_VI)
    trials = [
        Trial("default", default),
        Trial("random", default, "random"),
        Trial("oracle", default, "oracle"),
        Trial("one round of masks", Imaging(pixel_nm=6), is_guided=False),
        *(Trial(name, at_6_nm(plan.imaging)) for name, (_, plan) in plans.items()),
        Trial("new project", at_6_nm(new_plan.imaging)),
    ]
    outcomes = outcomes_of(
        cortex(chosen.data, "test"), trials, chosen.cores, also_ns=[CONVENTIONAL_DOSE_NS]
    )
    # As the design defines it, the uniform curve ends below the reference's dwell.
    cortex_figures = summarise(outcomes[outcomes.effective_dwell_ns < 1200], trials[:4], AUTOSCRIPT)
    fly = summary_of(
        fly_vnc(chosen.data, slice(10, 20)),
        [Trial("default", Imaging.recommended(155, 4.6))],
        chosen.cores,
    )
    figures = {
        "default_vs_conventional": new_search.conventional().wall_seconds / new_plan.wall_seconds,
        "default_plan": new_plan.settings,
        "default_vi_labels_above_conventional": label_gap(
            outcomes, "new project", f"uniform {CONVENTIONAL_DOSE_NS:g} ns"
        ),
        "beam_speedup_labels": cortex_figures["speedup_labels"],
        "beam_speedup_labels_interval": cortex_figures["speedup_labels_interval"],
        "fly_beam_speedup_labels": fly["speedup_labels"],
        "fly_beam_speedup_labels_interval": fly["speedup_labels_interval"],
        "beam_speedup": cortex_figures["equal_vi_speedup"],
        "beam_speedup_interval": cortex_figures["equal_vi_speedup_interval"],
        "fly_beam_speedup": fly["equal_vi_speedup"],
        "fly_beam_speedup_interval": fly["equal_vi_speedup_interval"],
        "one_round_vi_labels_above_uniform": label_gap(
            outcomes, "one round of masks", "uniform 155 ns"
        ),
    }
    for name, (search, plan) in plans.items():
        value, interval = against_uniform(search, plan, compare(outcomes, name))
        figures |= {
            f"{name}_vs_uniform": value,
            f"{name}_vs_uniform_interval": interval,
            f"{name}_vs_conventional": search.conventional().wall_seconds / plan.wall_seconds,
            f"{name}_vi_labels_above_conventional": label_gap(
                outcomes, name, f"uniform {CONVENTIONAL_DOSE_NS:g} ns"
            ),
            f"{name}_plan": plan.settings,
            f"{name}_overheads": search.overheads.model_dump(),
        }
    false_wins = win_rate(TIES)
    figures |= {
        "false_win_rate": false_wins,
        "false_win_rate_interval": list(binomtest(round(false_wins * TIES), TIES).proportion_ci()),
        "win_rate_at_2x": win_rate(TIES // 4, speedup=2),
    }
    report(figures | {"cortex": cortex_figures, "fly": fly})

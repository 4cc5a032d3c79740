"""Microscope time saved by the shipped defaults, in the beam and on the clock.

Scans of the mouse test sections and of `fly-vnc` 10-19 are simulated, with the rescans' offset
and edge artefact on. Plans are for the paper's wafer, with pixels of up to the cortex's 6 nm.
The time of a tile with rescans is measured in real time, so the machine must be idle.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.stats import binomtest

from benchmarks.common import options, report
from benchmarks.real_time import SCAN_ENGINE, measured
from benchmarks.ties import win_rate
from benchmarks.tissues import cortex, fly_vnc
from benchmarks.trials import CONVENTIONAL_DOSE_NS, outcomes_of, summary_of
from smartem_lib.config.acquisition import Overheads, Wafer
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.config.regions import Multiresolution
from smartem_lib.microscope.drivers import Freedom
from smartem_lib.microscope.obi import DWELLS_NS
from smartem_lib.planning.optimize import CONVENTIONAL, Limits, Search, fastest
from smartem_lib.planning.quality import Quality
from smartem_lib.planning.simulated import summarise
from smartem_lib.planning.speedup import compare, resampled_runs
from smartem_lib.planning.trials import Trial
from smartem_lib.simulate.noise import BENCHMARK_NOISE
from smartem_lib.wafer.mosaics import lay_out_wafer, simulated_ribbon

NOISY = 1000
TOLERANCE = 0.005
# A noisy microscope needs long dwells, so the cap on the dose is out of the way.
ANY_FRAME = Limits(coarsest_nm=6, max_dose_ns=50_000)
ANY_DWELL = Freedom(dwells_ns=range(25, 16_001, 25))
AUTOSCRIPT = Overheads()
INSTRUMENTS = {
    "autoscript": (AUTOSCRIPT, Freedom(), BENCHMARK_NOISE),
    "scan_engine": (SCAN_ENGINE, Freedom(dwells_ns=DWELLS_NS), BENCHMARK_NOISE),
    "noisy_autoscript": (AUTOSCRIPT, Freedom(), NOISY),
}


def search_of(overheads, freedom, noise_level, limits=ANY_FRAME):
    wafer = Wafer(grid="30x30")
    mosaics = lay_out_wafer(simulated_ribbon(94), wafer, CONVENTIONAL, Multiresolution())
    return Search(mosaics, wafer, overheads, Quality.ours(noise_level), freedom, limits)


def planned(search, tolerance=TOLERANCE):
    """What the planner chooses, and its fastest plan with rescans, even if that loses."""
    options, worst = list(search.options()), search.quality.uniform(1000, 4).loosened(tolerance)
    smart = [option for option in options if not option.imaging.is_uniform]
    return fastest(options, worst), fastest(smart, worst)


def dose_scale(imaging, search):
    """To the dwell that gives a pixel of 6 nm the same signal-to-noise ratio at benchmark noise."""
    return (6 / imaging.pixel_nm * BENCHMARK_NOISE / search.quality.noise_level) ** 2


def as_trial(name, plan, search):
    """The cortex has no finer pixels to try. Its strips are no higher than the planned ones."""
    imaging, scale = plan.imaging, dose_scale(plan.imaging, search)
    strip_px = imaging.tile_height_px / imaging.strips * imaging.pixel_nm / 6
    same = imaging.changed(
        pixel_nm=6,
        scan_dwell_ns=imaging.scan_dwell_ns * scale,
        rescan_dwell_ns=imaging.rescan_dwell_ns * scale,
        strips=1 if imaging.strips == 1 else max(math.ceil(1024 / strip_px), 2),
    )
    return Trial(name, same)


def against_uniform(search, wall_seconds, equal_dwells_ns):
    """On the clock, against the fastest uniform scan that is as good as each of these.

    The uniform scan may take any dwell, and is charged no time for its checks or for writing.
    """
    search = replace(
        search, freedom=ANY_DWELL, quality=search.quality.model_copy(update={"schedules": []})
    )
    uniform = [
        (option.imaging.scan_dwell_ns * dose_scale(option.imaging, search), option.wall_seconds)
        for option in search.options()
    ]
    return [
        min(seconds for dwell_ns, seconds in uniform if dwell_ns >= equal_ns) / wall_seconds
        for equal_ns in equal_dwells_ns
    ]


def on_the_clock(name, search, plan, scored, chosen):
    """`scored` is the plan's quality on the test sections. Its time is measured here."""
    noise_level = search.quality.noise_level
    timed = measured(chosen.data, plan.imaging, search.overheads, noise_level, chosen.cores)
    figures = {f"{name}_rescans": plan.settings, f"{name}_real_time": timed}
    for key, speedup in (
        ("vs_uniform", "equal_vi_speedup"),
        ("vs_uniform_labels", "speedup_labels"),
    ):
        speedups = np.array([scored[speedup], *scored[f"{speedup}_interval"]])
        value, *interval = against_uniform(
            search, plan.tiles * timed["tile_seconds"], speedups * scored["effective_dwell_ns"]
        )
        figures |= {f"{name}_{key}": value, f"{name}_{key}_interval": interval}
    return figures


def label_gap(outcomes, trial, other):
    """The mean by which a trial's VI against the labels exceeds another's, and its interval."""
    by_scene = outcomes.pivot_table("vi_labels", "scene", "trial")
    gaps = (by_scene[trial] - by_scene[other]).to_numpy()
    return [
        float(gaps.mean()),
        np.percentile(gaps[resampled_runs(len(gaps))].mean(axis=1), [2.5, 97.5]).tolist(),
    ]


if __name__ == "__main__":
    chosen = options(__doc__, cores=2, ties=200, widest_um=Limits.widest_um)
    default = Imaging.recommended(155, 6)
    searches = {
        name: search_of(*how, replace(ANY_FRAME, widest_um=chosen.widest_um))
        for name, how in INSTRUMENTS.items()
    }
    plans = {name: planned(search) for name, search in searches.items()}
    trials = [
        Trial("default", default),
        Trial("random", default, "random"),
        Trial("oracle", default, "oracle"),
        Trial("one round of masks", Imaging(pixel_nm=6, **PAPER_SCHEDULE), is_guided=False),
        *(as_trial(name, smart, searches[name]) for name, (_, smart) in plans.items()),
        as_trial("optimized", plans["autoscript"][0], searches["autoscript"]),
    ]
    outcomes = outcomes_of(
        cortex(chosen.data, "test"), trials, chosen.cores, also_ns=[CONVENTIONAL_DOSE_NS]
    )
    # As the design defines it, the uniform curve ends below the reference's dwell.
    compared = outcomes[outcomes.effective_dwell_ns < 1200]
    cortex_figures = summarise(compared, trials[:4], AUTOSCRIPT)
    fly = summary_of(
        fly_vnc(chosen.data, slice(10, 20)),
        [Trial("default", Imaging.recommended(155, 4.6))],
        chosen.cores,
    )
    figures = {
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
    for name, (plan, smart) in plans.items():
        search = searches[name]
        figures |= on_the_clock(name, search, smart, compare(compared, name), chosen) | {
            f"{name}_plan": plan.settings,
            f"{name}_vs_conventional": search.conventional().wall_seconds / plan.wall_seconds,
        }
    conventional = f"uniform {CONVENTIONAL_DOSE_NS:g} ns"
    figures |= {
        "beam_idle_share": figures["scan_engine_real_time"]["idle_share"],
        "autoscript_vi_labels_above_conventional": label_gap(outcomes, "optimized", conventional),
        "scan_engine_vi_labels_above_conventional": label_gap(
            outcomes, "scan_engine", conventional
        ),
    }
    false_wins = win_rate(chosen.ties)
    figures |= {
        "false_win_rate": false_wins,
        "false_win_rate_interval": list(
            binomtest(round(false_wins * chosen.ties), chosen.ties).proportion_ci()
        ),
        "win_rate_at_2x": win_rate(chosen.ties // 4, speedup=2),
    }
    report(figures | {"cortex": cortex_figures, "fly": fly})

"""The curves that `smartem plan --optimize` uses without a calibration, from the tuning sections.

`--out smartem_lib/planning/quality.json` replaces the shipped ones.
"""

from pathlib import Path

import numpy as np

from benchmarks.common import options, report
from benchmarks.tissues import cortex
from benchmarks.trials import CONVENTIONAL_DOSE_NS, outcomes_of
from smartem_lib.config.imaging import Imaging, best_schedule
from smartem_lib.core.files import write_record
from smartem_lib.core.resample import resize_labels
from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.quality import MeasuredSchedule, Quality
from smartem_lib.planning.speedup import UniformCurve, compare
from smartem_lib.planning.trials import Trial
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.simulate.noise import add_noise

SCHEDULES = [
    *(best_schedule(ns) for ns in (155, 300)),
    *(best_schedule(ns, rounds=1) for ns in (155, 300)),
    *(best_schedule(ns) | {"decide_ahead": True} for ns in (300, 450)),
    {"scan_dwell_ns": 125, "rounds": 1, "rescan_dwell_ns": 500, "rescan_rate": 0.25},
    {"scan_dwell_ns": 250, "rounds": 1, "rescan_dwell_ns": 1000, "rescan_rate": 0.2},
]
PIXEL_SIZES_NM = (6, 8, 10, 12)
DOSE_NS = 700


def vi_with_pixels_of(tissue, pixel_nm):
    """At one dose on each area."""
    segmenter = Segmenter(load_model(starter_path("borders"), "borders"), pixel_nm)
    rng, dwell_ns, errors = np.random.default_rng(0), DOSE_NS * (pixel_nm / 6) ** 2, []
    for (image, _), labels in zip(tissue.at(pixel_nm), tissue.labels, strict=True):
        segments = segmenter(add_noise(image.astype(np.float32), dwell_ns, rng))
        errors.append(
            vi_of(
                count_overlaps(scored_profiles(labels), resize_labels(segments, labels.shape))
            ).total
        )
    return float(np.mean(errors))


if __name__ == "__main__":
    chosen = options(__doc__, out="", cores=2)
    tissue = cortex(chosen.data, "tune")
    trials = [Trial(str(settings), Imaging(pixel_nm=6, **settings)) for settings in SCHEDULES]
    outcomes = outcomes_of(tissue, trials, chosen.cores, also_ns=[CONVENTIONAL_DOSE_NS])
    curve = UniformCurve.of(outcomes, "vi_labels")
    rising = np.maximum.accumulate([vi_with_pixels_of(tissue, nm) for nm in PIXEL_SIZES_NM])
    quality = Quality(
        source="mouse cortex with simulated noise",
        pixel_nm=6,
        dwells_ns=curve.dwells_ns.tolist(),
        vi=curve.vi.mean(axis=1).round(5).tolist(),
        schedules=[
            MeasuredSchedule(
                settings=trial.imaging.schedule | {"decide_ahead": trial.imaging.decide_ahead},
                equal_vi_dwell_ns=round(compare(outcomes, trial.name)["equal_vi_dwell_ns"]),
            )
            for trial in trials
        ],
        coarser=dict(zip(PIXEL_SIZES_NM, (rising - rising[0]).round(5).tolist(), strict=True)),
    )
    if chosen.out:
        write_record(Path(chosen.out), quality.model_dump())
    report(quality.model_dump())

"""How often calibration calls a win when no schedule is better than a uniform scan."""

import numpy as np
import pandas as pd

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.config.learning import Calibration
from smartem_lib.planning.calibrate import CalibrationAims, Calibrator, candidate_trials

DWELLS_NS = (25, 50, 75, 100, 150, 200, 300, 400, 800)


def calibration_of(rng, fields, speedup=1):
    """Every schedule is as good as a uniform scan of `speedup` times its beam time. Fields differ
    in difficulty, and each measurement scatters by as much as on real sections.
    """
    question = CalibrationAims(
        Calibration(quality_ns=300), Imaging(**PAPER_SCHEDULE), Overheads(), 30
    )
    trials = candidate_trials(question, question.imaging, DWELLS_NS)
    smart = [(trial.name, trial.imaging.effective_dwell_ns, speedup) for trial in trials]
    difficulty = rng.lognormal(0, 0.4, fields)
    rows = [
        (name, dwell_ns, field, (dwell_ns * gain) ** -0.55 * hard * scatter)
        for name, dwell_ns, gain in [*((f"uniform {ns}", ns, 1) for ns in DWELLS_NS), *smart]
        for field, (hard, scatter) in enumerate(
            zip(difficulty, rng.lognormal(0, 0.3, fields), strict=True)
        )
    ]
    outcomes = pd.DataFrame(rows, columns=["trial", "effective_dwell_ns", "scene", "vi"])
    return Calibrator.of(question, outcomes, trials)


def win_rate(runs, fields=20, speedup=1):
    """The share of calibrations that call a win in any of their answers."""
    rng = np.random.default_rng(0)
    answers = (calibration_of(rng, fields, speedup).answers() for _ in range(runs))
    return float(
        np.mean([any(a.get("imaging", {}).get("rescan_rate") for a in run) for run in answers])
    )

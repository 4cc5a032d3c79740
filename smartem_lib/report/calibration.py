"""Calibrating, and writing its tables and plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smartem_lib.acquire.noise import NoiseCurve
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import write_record
from smartem_lib.core.progress import note
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model import load_model
from smartem_lib.planning.calibrate import CLOCKS, CalibrationAims, Calibrator, candidate_trials
from smartem_lib.planning.fit import ModelFit, judge_fit
from smartem_lib.planning.quality import Quality
from smartem_lib.planning.scenes import RecordedScene
from smartem_lib.planning.trials import TrialJudge, run_trials, uniform_trial
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.store.fields import FieldRef
from smartem_lib.store.tables import publish_table

_FIELDS_FOR_SIGNIFICANCE = 10
_FIELDS_FOR_FIT = 5


def calibrate(
    folder: Path,
    fields: Sequence[FieldRef],
    pixel_nm: float,
    question: CalibrationAims,
    judge: TrialJudge,
    rescan_offset_px: tuple[float, float],
    is_simulated: bool,
    workers: Workers,
) -> None:
    dwells_ns = [dwell_ns for dwell_ns, _ in fields[0].frames()[:-1]]
    if (question.settings.quality_ns or 0) > dwells_ns[-1]:
        raise SmartEMError(
            "config.yaml: calibration.quality_ns is beyond the longest dwell that was "
            f"compared. Lower it to {dwells_ns[-1]:g} ns."
        )
    if question.imaging.policy == "cascade":
        raise SmartEMError(
            "config.yaml: the target `calibrate` chooses rescans for segmentation. For a cascade, "
            "use `smartem train-cascade`."
        )
    stand_in = Imaging().schedule if question.imaging.is_auto else {}
    imaging = question.imaging.changed(pixel_nm=pixel_nm, strips=1, **stand_in)
    trials = candidate_trials(question, imaging, dwells_ns)
    uniform = [uniform_trial(imaging, dwell_ns) for dwell_ns in sorted(set(dwells_ns))]
    outcomes = run_trials(
        judge,
        [RecordedScene(field, rescan_offset_px) for field in fields],
        uniform + trials,
        workers,
    )
    calibration = Calibrator.of(question, outcomes, trials)
    answers = list(calibration.answers())
    publish_table(folder / "trials", outcomes)
    publish_table(folder / "schedules", calibration.schedules)
    for answer in answers:
        note("Scenario `%s` in %s time: %s", answer["scenario"], answer["clock"], answer["verdict"])
    figures: dict[str, Any] = {
        "budget_ns": question.budget_ns,
        "noise_level": float(
            np.median([_noise_level(f, pixel_nm) for f in fields[:_FIELDS_FOR_FIT]])
        ),
        "shortest_adequate_ns": calibration.curve.shortest_adequate_ns(),
    }
    fit = _fit(fields, imaging, judge)
    note("%s", fit.advice)
    figures["models"] = fit._asdict() | {"suits": fit.suits, "advice": fit.advice}
    write_record(
        folder / "calibration.json",
        figures | {"pixel_nm": pixel_nm, "fields": len(fields), "answers": answers},
    )
    _write_report(folder / "report.html", calibration, answers, len(fields), is_simulated, fit)


def _noise_level(field: FieldRef, pixel_nm: float) -> float:
    return Quality.measured(NoiseCurve.of(field.frames(), pixel_nm)).noise_level


def _fit(fields: Sequence[FieldRef], imaging: Imaging, judge: TrialJudge) -> ModelFit:
    segmenter = Segmenter(load_model(judge.borders, "borders"), imaging.pixel_nm, judge.watershed)
    fits = []
    for field in fields[:_FIELDS_FOR_FIT]:
        *shorter, (_, long) = field.frames()
        _, short = min(shorter, key=lambda frame: abs(frame[0] - imaging.scan_dwell_ns))
        fits.append(judge_fit(segmenter, short, long))
    return ModelFit(*np.array(fits, float).mean(axis=0).tolist())


def _write_report(
    path: Path,
    calibration: Calibrator,
    answers: list[dict[str, Any]],
    fields: int,
    is_simulated: bool,
    fit: ModelFit,
) -> None:
    warnings = []
    if not fit.suits:
        warnings.append(fit.advice)
    if is_simulated:
        warnings.append("These scans are simulated.")
    if fields < _FIELDS_FOR_SIGNIFICANCE:
        warnings.append(
            f"With only {fields} fields, the Wilcoxon test calls too short a dwell adequate."
        )
    table = pd.DataFrame(answers).reindex(
        columns=["scenario", "clock", "verdict", "vi", "ns_per_px", "vi_gain", "more_fields"]
    )
    table["95% interval"] = [
        " to ".join(f"{end:.3f}" for end in answer.get("vi_gain_interval") or ())
        for answer in answers
    ]
    adequate = f"No longer dwell clearly beats {calibration.curve.shortest_adequate_ns():g} ns."
    chapters = [
        Chapter(
            "Settings",
            f"The budget is {calibration.question.budget_ns:.2f} ns a pixel. "
            "Half of the fields chose each schedule. Its gain in VI is that on the other half.",
            tables={"Answers": table},
        ),
        Chapter("Uniform scans", adequate, [_uniform_plots(calibration)]),
        Chapter(
            "Smart scans",
            "Points above the line beat a uniform scan.",
            [_schedule_plots(calibration)],
            {"Schedules": calibration.schedules.sort_values("vi").iloc[:, :5]},
        ),
    ]
    write_page(path, "SmartEM calibration", warnings, chapters)


def _uniform_plots(calibration: Calibrator) -> Figure:
    figure, curve = Figure((11, 3.6), layout="constrained"), calibration.curve
    boxes, needs = figure.subplots(1, 2)
    names = [f"{dwell_ns:g}" for dwell_ns in curve.dwells_ns]
    boxes.boxplot(curve.vi.T, tick_labels=names)
    boxes.set(xlabel="dwell (ns)", ylabel="VI against the slowest scan (nats)")
    # A field is served by the first dwell that is as good as the longest is for most fields.
    served = np.logical_or.accumulate(curve.vi <= np.percentile(curve.vi[-1], 90), axis=0)
    needs.bar(names, np.diff(served.mean(axis=1), prepend=0))
    needs.set(xlabel="shortest dwell that a field needs (ns)", ylabel="share of fields")
    return figure


def _schedule_plots(calibration: Calibrator) -> Figure:
    figure, schedules = Figure((11, 3.8), layout="constrained"), calibration.schedules
    for axes, clock in zip(figure.subplots(1, 2, sharey=True), CLOCKS, strict=True):
        dwells_ns = calibration.curve.dwells_ns
        axes.plot(
            dwells_ns + calibration.question.overhead_ns(clock, 0), dwells_ns, "k-", label="uniform"
        )
        for rounds, group in schedules.groupby("rounds"):
            axes.plot(
                group[f"{clock}_ns"],
                group.equal_vi_dwell_ns,
                "o",
                alpha=0.7,
                label=f"{rounds} round(s)",
            )
        axes.set(xlabel=f"{clock} time (ns a pixel)", ylabel="uniform dwell of equal VI (ns)")
    axes.legend()
    return figure

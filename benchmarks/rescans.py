"""What each choice in the recommended schedule is worth, on the tuning sections.

Parts: `levers` (one change at a time) and `noise` (the other noise models).
"""

from benchmarks.common import options, report
from benchmarks.tissues import cortex
from benchmarks.trials import summary_of
from smartem_lib.config.imaging import Imaging, best_schedule
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.trials import Trial


def lever_trials(best):
    return [
        Trial("recommended", best),
        Trial("without the section before", best, is_guided=False),
        *(Trial(f"{n} round(s)", best.changed(**best_schedule(155, n))) for n in (1, 2, 4)),
        Trial("fast network throughout", best.changed(review_model=str(starter_path("decision")))),
        Trial("ERRNET ranks", best.changed(policy="errnet")),
        Trial("shared budget", best.changed(share_budget=True)),
        Trial("deciding ahead", best.changed(decide_ahead=True)),
        Trial(
            "the paper's schedule and policy",
            Imaging(pixel_nm=6, policy="errnet", fusion="substitute"),
        ),
    ]


if __name__ == "__main__":
    chosen = options(__doc__, parts=["levers", "noise"], cores=2)
    tissue, best, figures = cortex(chosen.data, "tune"), Imaging.recommended(155, 6), {}
    if "levers" in chosen.parts:
        figures["levers"] = summary_of(tissue, lever_trials(best), chosen.cores)
    for kind in ("signal", "correlated") if "noise" in chosen.parts else ():
        figures[kind] = summary_of(tissue, [Trial("recommended", best)], chosen.cores, kind)
    report(figures)

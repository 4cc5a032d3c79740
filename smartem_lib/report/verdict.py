"""Whether a result can be used, and what is most worth looking at."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from smartem_lib.connectome.connections import why_empty
from smartem_lib.report.limits import FIGURES, Gravity
from smartem_lib.report.page import Chapter

_LISTED = 6
_VERDICTS = {
    Gravity.GOOD: (
        "This result can be used, as a draft to proofread. No figure is beyond its limit."
    ),
    Gravity.CHECK: (
        "This result can be used as a draft to proofread, once you have looked at these."
    ),
    Gravity.BAD: (
        "Do not use this result as it is. Mend the first of these, and run the analysis again."
    ),
}


class Concern(NamedTuple):
    gravity: Gravity
    what: str
    remedy: str


def verdict_chapter(
    summary: Mapping[str, Any],
    provenance: Mapping[str, Any],
    alignment: pd.DataFrame,
    synapses: pd.DataFrame | None,
    unfinished: int,
) -> Chapter:
    concerns = [*_of_sections(alignment), *_of_figures(summary)]
    if unfinished:
        what = f"{unfinished:,} planned section(s) are not whole in raw/, and are left out."
        concerns.append(Concern(Gravity.CHECK, what, "Image the rest with `smartem run .`"))
    least = provenance["settings"]["synapses"]["min_per_connection"]
    if synapses is not None and (why := why_empty(synapses, summary["autapses"], least)):
        what, _, remedy = why.partition(". ")
        concerns.append(Concern(Gravity.CHECK, f"{what}.", remedy))
    concerns += _of_any_result(summary, provenance["edit_count"])
    concerns.sort(key=lambda concern: -concern.gravity)
    rows = [(mark_of(own.gravity) if own.gravity else "", own.what, own.remedy) for own in concerns]
    table = pd.DataFrame(rows, columns=["mark", "what", "what to do, in the project's folder"])
    worst = concerns[0].gravity
    return Chapter(
        "Verdict", _VERDICTS[worst], tables={"Look at these first": table}, mark=mark_of(worst)
    )


def mark_of(gravity: Gravity | None) -> str:
    return "" if gravity is None else gravity.name.lower()


def _of_sections(alignment: pd.DataFrame) -> Iterator[Concern]:
    for cause, rows in alignment.groupby("cause", sort=False) if "cause" in alignment else ():
        if cause:
            first, others = rows.iloc[0], rows.section.iloc[1:].tolist()
            also = f" The like was found in {', '.join(others[:_LISTED])}" * bool(others)
            also += (" and more." if len(others) > _LISTED else ".") * bool(others)
            is_bad = "out of order" in cause or "imaged twice" in cause
            what = f"Section {first.section}: {first.finding} {first.done}{also}"
            yield Concern(Gravity.BAD if is_bad else Gravity.CHECK, what, first.remedy)


def _of_figures(summary: Mapping[str, Any]) -> Iterator[Concern]:
    for figure in chain(*FIGURES.values()):
        if gravity := figure.gravity(summary):
            yield Concern(gravity, figure.problem.format(summary[figure.key]), figure.remedy)


def _of_any_result(summary: Mapping[str, Any], edits: int) -> Iterator[Concern]:
    done = f"After {edits:,} decision(s)," if edits else "Nobody has proofread the neurons, and"
    left = summary.get("queue_expected_errors")
    yield Concern(
        Gravity.GOOD,
        f"{done} some are still cut in two and some are joined."
        + (
            f" The queue expects about {left:,.0f} such errors, most of them small." if left else ""
        ),
        "Run `smartem view .` and press q for the likeliest ones.",
    )
    if spacing_px := summary.get("stripe_spacing_px"):
        yield Concern(
            Gravity.GOOD,
            f"The scans have stripes, {spacing_px:.1f} px apart. The analysis takes them out, and "
            "raw/ keeps them.",
            "They are electrical pickup in the detector, whose source a technician can often "
            "remove.",
        )

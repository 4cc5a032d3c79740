"""Whether a result can be used, and what is most worth looking at."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from smartem_lib.connectome.connections import why_empty
from smartem_lib.report.page import Chapter

_SHOWN = 3
_LISTED = 6
# How grave a concern is.
_ADVICE, _CHECK, _GRAVE = range(3)
_VERDICTS = {
    _ADVICE: "This result can be used, as a draft to proofread. No fault was found in the images.",
    _CHECK: "This result can be used as a draft to proofread, once you have looked at these.",
    _GRAVE: "Do not use this result as it is. Mend the first of these, and run the analysis again.",
}
_MANY = 0.2


class Concern(NamedTuple):
    gravity: int
    what: str
    remedy: str


def verdict_chapter(
    summary: Mapping[str, Any],
    provenance: Mapping[str, Any],
    alignment: pd.DataFrame,
    synapses: pd.DataFrame | None,
    unfinished: int,
) -> Chapter:
    concerns = [
        *_of_sections(alignment),
        *_of_images(summary, unfinished),
        *_of_neurons(summary, provenance),
        *_of_synapses(summary, provenance, synapses),
        *_of_any_result(),
    ]
    concerns.sort(key=lambda concern: -concern.gravity)
    further = [concern for concern in concerns[_SHOWN:] if concern.gravity > _ADVICE]
    tables = {
        title: pd.DataFrame([own[1:] for own in some], columns=["what", "what to do"])
        for title, some in (("Look at these first", concerns[:_SHOWN]), ("And then", further))
    }
    return Chapter("Verdict", _VERDICTS[concerns[0].gravity], tables=tables)


def _of_sections(alignment: pd.DataFrame) -> Iterator[Concern]:
    for cause, rows in alignment.groupby("cause", sort=False) if "cause" in alignment else ():
        if cause:
            first, others = rows.iloc[0], rows.section.iloc[1:].tolist()
            also = f" The like was found in {', '.join(others[:_LISTED])}" * bool(others)
            also += (" and more." if len(others) > _LISTED else ".") * bool(others)
            is_grave = "out of order" in cause or "imaged twice" in cause
            what = f"Section {first.section}: {first.finding} {first.done}{also}"
            yield Concern(_GRAVE if is_grave else _CHECK, what, first.remedy)


def _of_images(summary: Mapping[str, Any], unfinished: int) -> Iterator[Concern]:
    for count, whole, what, remedy in (
        (
            summary["unmatched_sections"],
            summary["sections"],
            "section(s) match no other, and lie where the microscope's stage put them.",
            "See the chapter Alignment. List a spoiled section in align.bad_sections.",
        ),
        (
            summary.get("unmatched_regions"),
            summary["sections"],
            "region(s) match no overview, and lie where the microscope's stage put them.",
            "See the chapter Overview and regions.",
        ),
        (
            summary["unmatched_seams"],
            None,
            "seam(s) between tiles could not be matched, so those tiles may be misplaced.",
            "See the chapter Stitching. In bare resin this does no harm.",
        ),
        (
            summary["flagged_tiles"],
            None,
            "tile(s) were flagged during acquisition.",
            "Image them again with `smartem retake DIR --flagged`.",
        ),
        (
            unfinished,
            None,
            "planned section(s) are not whole in raw/, and are left out.",
            "Run `smartem run DIR` to image the rest.",
        ),
    ):
        if count:
            is_grave = whole and count > max(_MANY * whole, 1)
            yield Concern(_GRAVE if is_grave else _CHECK, f"{count:,} {what}", remedy)


def _of_neurons(summary: Mapping[str, Any], provenance: Mapping[str, Any]) -> Iterator[Concern]:
    if (share := summary.get("fragment_volume_share", 0)) > _MANY:
        yield Concern(
            _GRAVE if share > 0.5 else _CHECK,
            f"{share:.0%} of the tissue is in fragments, which could not be followed.",
            "Check the pixel size and the alignment. Then lower agglomerate.threshold, or train "
            "the models on your tissue.",
        )
    if not provenance["edit_count"]:
        yield Concern(
            _ADVICE,
            "Nobody has proofread the neurons, so some are cut in two and some are joined.",
            "Run `smartem view DIR`, and press q for the likeliest errors.",
        )


def _of_synapses(
    summary: Mapping[str, Any], provenance: Mapping[str, Any], synapses: pd.DataFrame | None
) -> Iterator[Concern]:
    if synapses is None:
        return
    least = provenance["settings"]["synapses"]["min_per_connection"]
    if why := why_empty(synapses, summary["autapses"], least):
        what, _, remedy = why.partition(". ")
        yield Concern(_CHECK, f"{what}.", remedy)
    unpaired = summary["autapses"] + summary["synapses_without_partner"]
    if unpaired > _MANY * (found := summary["synapses"] + summary["autapses"]):
        yield Concern(
            _CHECK,
            f"{unpaired:,} of {found:,} synapses do not lie between two neurons.",
            "The column `reason` in tables/synapses.csv and autapses.csv says why. If neurons are "
            "merged, raise agglomerate.threshold.",
        )
    if provenance["models"]["synapses"]["is_starter"]:
        yield Concern(
            _ADVICE,
            "The synapses were found by the starter model, which misses some and invents others.",
            "Look at those in the chapter Connectome. If many are wrong, mark some of your own, "
            "and run `smartem train synapses`.",
        )


def _of_any_result() -> Iterator[Concern]:
    yield Concern(
        _ADVICE,
        "Every neuron rests on the borders that were found between cells.",
        "In the chapter Neurons, each colour should end at a membrane. If not, train the border "
        "model on your tissue, or bring your own.",
    )
    yield Concern(
        _ADVICE,
        "A neuron is followed only where the sections are aligned.",
        "In the chapter Alignment, membranes should run on from section to section.",
    )

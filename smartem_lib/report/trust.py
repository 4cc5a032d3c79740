"""How far the synapses can be trusted: by the lab's own audit, or else by our figures."""

from collections.abc import Mapping
from typing import Any

from smartem_lib.connectome.audit import described

# docs/benchmarks.md has these figures, under "The connectome".
_ON_PUBLIC_TISSUE = (
    "On public mouse cortex, about 7 in 10 of the listed synapses were real, 8 in 10 of all were "
    "listed, and 6 in 10 of the real ones reached the trunks of both their neurons. Those figures "
    "are not this tissue's, which may be much worse."
)
_HOW = "run `smartem view .` and press a. Then run `smartem run . analysis`"


def audit_sentence(audit: Mapping[str, Any]) -> str:
    """Empty if it has too few answers for any figure."""
    if not (clauses := described(audit)):
        return ""
    earlier = (
        ""
        if audit["is_of_this_result"]
        else " on an earlier analysis, with other models or settings"
    )
    unsure = f", of which {audit['unsure']:,} could not be decided" * bool(audit["unsure"])
    return (
        f"A person answered {audit['answers']:,} questions that were drawn at "
        f"random{earlier}{unsure}. Before the errors that this found were mended, and with 95% "
        f"intervals in brackets: {'; '.join(clauses)}."
    )


def trust_text(audit: Mapping[str, Any]) -> str:
    if not (sentence := audit_sentence(audit)):
        return (
            f"This tissue has not been audited yet. {_ON_PUBLIC_TISSUE} To get your own in a "
            f"quarter of an hour, {_HOW}"
        )
    if not audit["is_of_this_result"]:
        return f"{sentence} To audit this result, {_HOW}"
    if more := audit["answers_to_halve"]:
        return f"{sentence} About {more:,} more answers would halve the intervals."
    return sentence

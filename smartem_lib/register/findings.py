"""What can be wrong with a section, in the words that the user gets."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from smartem_lib.core.progress import log
from smartem_lib.store.columns import FINDINGS, JUDGED
from smartem_lib.store.tables import load_table

OUT_OF_ORDER = "out of order"
NOTABLE_SHARE = 0.001
"""Less than this is masked, but does not make a section spoiled: any large one has some speck."""
_PASSED_OVER = "That is left out of the alignment and the segmentation, and neurons cross it."
_SPOILED = {
    "dirt": "is dark, as under dirt",
    "charging": "is bright, as from charging or a hole",
    "blur": "is blurred or has lost its detail",
    "empty": "is empty, as if the beam was off",
    "unstitched": "lies at its stage positions, because too few of its seams match",
    "damage": "is unlike the sections around it",
}
_MOST_LISTED = 20
_TEXTS = ["cause", "finding", "done", "remedy"]


class Finding(NamedTuple):
    section: str
    cause: str
    finding: str
    done: str
    remedy: str
    share: float = 0
    """Of the section, that is spoiled."""


def _overrule(section: str, correction: str) -> str:
    return f"If that is wrong, set series.except_in: {{'{section}': [{correction}]}}."


def spoiled(section: str, cause: str, share: float, retake: str | None) -> Finding:
    """`retake` names its spoiled tiles for that command, if the project has a microscope."""
    part = "all of it" if share > 0.995 else f"{max(share, 0.01):.0%} of it"
    again = (
        f"Run `smartem retake . {retake}` in the project's folder" if retake else "Image it again"
    )
    remedy = f"{again} if the section still exists. {_overrule(section, 'spoiled')}"
    return Finding(section, cause, f"{part} {_SPOILED[cause]}.", _PASSED_OVER, remedy, share)


def inverted(section: str) -> Finding:
    remedy = "If that is wrong, set `membranes` to dark or bright."
    return Finding(section, "inverted", "its contrast is inverted.", "That is undone.", remedy)


def mirrored(section: str) -> Finding:
    finding, done = "it is a mirror image of the others.", "It is turned back."
    return Finding(section, "mirrored", finding, done, _overrule(section, "mirror"))


def stretched(section: str, longest: float, shortest: float) -> Finding:
    """The two are its size over that of the series, along its own axes."""
    cause, finding = "magnified", f"its magnification is {longest:.2f} times that of the others."
    if min(abs(longest - 1), abs(shortest - 1)) < longest - shortest:
        cause, finding = "compressed", f"it is compressed by {1 - shortest / longest:.0%} one way."
    return Finding(section, cause, finding, "It is scaled back.", _overrule(section, "stretch"))


def _as_list(names: Iterable[str]) -> str:
    return "[" + ", ".join(f"'{name}'" for name in names) + "]"


def out_of_order(section: str, place: str, order: Sequence[str]) -> Finding:
    remedy = f"To mend it, put this under `series:` in config.yaml:\n  order: {_as_list(order)}"
    finding = f"it is out of order, and belongs {place}."
    return Finding(section, OUT_OF_ORDER, finding, "Nothing is moved.", remedy)


def put_right(section: str, place: str, as_imaged: Sequence[str]) -> Finding:
    remedy = f"If that is wrong, set series.order: {_as_list(as_imaged)}."
    finding = f"it was out of order, and belongs {place}."
    return Finding(section, "reordered", finding, "It is moved there.", remedy)


def repeated(section: str, original: str, repeats: Sequence[str]) -> Finding:
    remedy = f"To mend it, put this under `series:` in config.yaml:\n  repeats: {_as_list(repeats)}"
    finding = f"it shows the same tissue as {original}, so that was imaged twice."
    return Finding(section, "imaged twice", finding, "Both are kept.", remedy)


def as_table(findings: Iterable[Finding]) -> pd.DataFrame:
    table = pd.DataFrame(list(findings), columns=Finding._fields)
    return table.astype(dict.fromkeys(["section", *_TEXTS], str) | {"share": float})


def read_findings(*paths: Sequence[Path] | None) -> pd.DataFrame:
    tables = [load_table(path, FINDINGS) for some in paths for path in some or ()]
    return pd.concat([as_table([]), *tables], ignore_index=True)


def explained(
    alignment: pd.DataFrame, measured: Sequence[Path] | None, found: pd.DataFrame
) -> pd.DataFrame:
    """The table of qc/alignment.csv, with what was `found` before the alignment and by it.

    The user is told of each finding.
    """
    if measured:
        alignment = alignment.merge(pd.concat(load_table(p, JUDGED) for p in measured), "left")
    reshaped, spoiled = [], found.section[found.share == 1]
    for row in alignment[~alignment.section.isin(spoiled)].itertuples():
        reshaped += [mirrored(row.section)] * row.mirrored
        if max(row.longest, 1 / row.shortest) > 1 + 1e-6:
            reshaped.append(stretched(row.section, row.longest, row.shortest))
    # A section that belongs elsewhere is unlike its neighbours for that reason alone.
    misplaced = found.section[found.cause.isin([OUT_OF_ORDER, "imaged twice"])]
    is_explained = found.section.isin(misplaced) & (found.cause == "damage")
    found = pd.concat([found[~is_explained], as_table(reshaped)])
    _announce(found)
    groups = found.replace(r"\n +", " ", regex=True).groupby("section")
    texts = {
        column: groups[column].unique().str.join("; " if column == "cause" else " ")
        for column in _TEXTS
    }
    return alignment.assign(
        **{
            name: own.reindex(alignment.section, fill_value="").tolist()
            for name, own in texts.items()
        }
    )


def _announce(found: pd.DataFrame) -> None:
    """Sections with the same cause share a warning."""
    for _, rows in found.groupby("cause", sort=False):
        first, others = rows.iloc[0], rows.section.iloc[1:].tolist()
        listed = ", ".join(others[:_MOST_LISTED]) + " and more" * (len(others) > _MOST_LISTED)
        also = f" See qc/alignment.csv for the like in {listed}." * bool(others)
        log.warning("%s: %s %s%s %s", first.section, first.finding, first.done, also, first.remedy)

"""Which seams and sections have failed to match."""

from collections.abc import Collection

import pandas as pd

from smartem_lib.core.errors import SmartEMError


def unstitched(seams: pd.DataFrame, min_matched_share: float) -> dict[str, str]:
    """The mosaics in which too few of the seams with tissue have matched, each with how many."""
    counts = seams[seams.has_tissue].groupby("section", sort=False).matched.agg(["sum", "size"])
    failed = counts[counts["sum"] < min_matched_share * counts["size"]]
    return {name: f"{matched} of {tried}" for name, matched, tried in failed.itertuples()}


def require_some_stitched(
    seams: pd.DataFrame, required: Collection[str], min_matched_share: float
) -> None:
    """If all the `required` mosaics fail, the cause is the layout and not the tissue."""
    failed = unstitched(seams[seams.section.isin(required)], min_matched_share)
    if len(failed) == len(required):
        listed = ", ".join(f"{name} ({count})" for name, count in list(failed.items())[:8])
        raise SmartEMError(
            f"Too few of the seams with tissue matched in all {len(failed)} section(s): {listed}. "
            "If the tiles' places or overlap are wrong, import again, or raise stitch.search. To "
            "place the tiles as planned all the same, set stitch.min_matched_share to 0."
        )


def unmatched(alignment: pd.DataFrame) -> pd.DataFrame:
    """Without those that are spoiled all over, which have nothing to match."""
    is_sound = alignment.get("sound_share", 1) > 0
    return alignment[~alignment.matched & ~alignment.root & is_sound]

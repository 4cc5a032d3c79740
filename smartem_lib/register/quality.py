"""Which seams and sections have failed to match."""

from collections.abc import Collection

import pandas as pd

from smartem_lib.core.errors import SmartEMError


def require_matched_seams(
    seams: pd.DataFrame, required: Collection[str], min_matched_share: float
) -> None:
    """Of the `required` mosaics' seams with tissue, enough must have matched."""
    judged = seams[seams.has_tissue & seams.section.isin(required)]
    counts = judged.groupby("section", sort=False).matched.agg(["sum", "size"])
    if len(failed := counts[counts["sum"] < min_matched_share * counts["size"]]):
        listed = ", ".join(f"{name} ({n} of {of})" for name, n, of in failed[:8].itertuples())
        raise SmartEMError(
            f"Too few of the seams with tissue matched in {len(failed)} section(s): {listed}. "
            "If the tiles' places or overlap are wrong, import again, or raise stitch.search. If "
            "the sections are spoilt, list them in align.bad_sections. To place the tiles as "
            "planned all the same, set stitch.min_matched_share to 0."
        )


def unmatched(alignment: pd.DataFrame) -> pd.DataFrame:
    """Without those that are spoiled all over, which have nothing to match."""
    is_sound = alignment.get("sound_share", 1) > 0
    return alignment[~alignment.matched & ~alignment.root & is_sound]

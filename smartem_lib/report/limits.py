"""The figures of the report, each with its limits.

The marks and the verdict both follow from them.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from smartem_lib.segment.neurons import LEAST_NEURON_UM3


class Gravity(IntEnum):
    GOOD = 0
    CHECK = 1
    BAD = 2


class Figure(NamedTuple):
    key: str
    """In summary.json."""
    meaning: str
    limits: tuple[float, float] | None = None
    """Beyond the first it has to be checked, and beyond the second the result cannot be used."""
    problem: str = ""
    """What it means if it is beyond them. `{}` stands for the value."""
    remedy: str = ""
    share_of: str = ""
    """The limits are shares of this figure."""

    def gravity(self, summary: Mapping[str, Any]) -> Gravity | None:
        if not self.limits or (value := summary.get(self.key)) is None:
            return None
        (check, bad), whole = self.limits, summary[self.share_of] if self.share_of else 1
        way = 1 if bad > check else -1
        # One of a few is no reason to give up on all.
        bad = max(bad * whole, min(1, whole / 2)) if self.share_of else bad
        return Gravity((way * value > way * check * whole) + (way * value > way * bad))

    @property
    def aim(self) -> str:
        if not self.limits:
            return ""
        check, bad = self.limits
        if not check:
            return "There should be none."
        limit = f"{check:.0%} of `{self.share_of}`" if self.share_of else f"{check:g}"
        return f"{'Up to' if bad > check else 'At least'} {limit} is good."


_MERGED = "Check the borders in the chapter Neurons, and raise agglomerate.threshold."
_CUT = "Check the pixel size and the alignment. Then lower agglomerate.threshold."
_LEARN = "Answer the queue and the audit, and then run `smartem adapt .`"
FIGURES = {
    "Connectome": [
        Figure("volume_um3", "The imaged volume that holds tissue."),
        Figure("whole_neurons", "The neurons and glia, without the fragments."),
        Figure(
            "fragments",
            f"Pieces in one section, or under {LEAST_NEURON_UM3:g} µm³. Many are usual.",
        ),
        Figure(
            "fragment_volume_share",
            "The fragments' share of the tissue.",
            (0.05, 0.5),
            "{:.0%} of the tissue is in fragments, which could not be followed.",
            _CUT,
        ),
        Figure(
            "largest_neuron_share",
            "The share of the tissue that the largest neuron holds.",
            (0.4, 0.75),
            "One neuron holds {:.0%} of the tissue. Unless it is a cell body, many are merged.",
            _MERGED,
        ),
        Figure("synapses", "All that are in the table of synapses."),
        Figure("synapses_per_um3", "Cortex has about one in each µm³, and insect neuropil more."),
        Figure(
            "on_spine_share", "The synapses on dendrites that lie on spines. Cortex has about 0.8."
        ),
        Figure("connections", "Pairs of neurons with enough synapses. A small volume has few."),
        Figure(
            "unpaired_share",
            "The finds that do not lie between two neurons.",
            (0.2, 0.75),
            "{:.0%} of the synapses that were found do not lie between two neurons.",
            f"The column `reason` of the tables synapses and autapses says why. {_MERGED}",
        ),
    ],
    "By your audit": [
        Figure(
            "audit_precision",
            "The listed synapses that are real.",
            (0.7, 0.3),
            "By your audit, only {:.0%} of the listed synapses are real.",
            _LEARN,
        ),
        Figure(
            "audit_recall",
            "The synapses that are listed.",
            (0.7, 0.3),
            "By your audit, only {:.0%} of the synapses are listed.",
            _LEARN,
        ),
        Figure(
            "audit_wired",
            "The real ones that reach both trunks.",
            (0.6, 0.2),
            "By your audit, only {:.0%} of the real synapses reach both their trunks.",
            _LEARN,
        ),
    ],
    "Against labels or skeletons": [
        Figure(
            "vi_split_bits",
            "The error from neurons that are cut.",
            (0.7, 2),
            "Neurons are cut, by {:.2f} bits against the labels.",
            _CUT,
        ),
        Figure(
            "vi_merge_bits",
            "The error from neurons that are joined.",
            (0.25, 1),
            "Neurons are joined, by {:.2f} bits against the labels.",
            _MERGED,
        ),
        Figure(
            "adapted_rand_error",
            "Both kinds of error together, from 0 to 1.",
            (0.1, 0.6),
            "The adapted Rand error against the labels is {:.2f}.",
            _LEARN,
        ),
        Figure(
            "skeleton_vi_split_bits",
            "The error from cuts, on the traced nodes.",
            (0.7, 3),
            "The traced neurons are cut, by {:.2f} bits.",
            _CUT,
        ),
        Figure(
            "skeleton_vi_merge_bits",
            "The same from joins.",
            (0.25, 1),
            "The traced neurons are joined, by {:.2f} bits.",
            _MERGED,
        ),
        Figure(
            "expected_run_length_um", "How far a neuron runs without an error. Longer is better."
        ),
        Figure("best_run_length_um", "What a perfect result would give for that, in this volume."),
        Figure(
            "stitch_error_px",
            "How far tiles lie from their true places.",
            (1, 10),
            "Tiles lie {:.1f} px from their true places.",
            "See the chapter Stitching.",
        ),
        Figure(
            "align_error_px",
            "The same for sections.",
            (5, 50),
            "Sections lie {:.1f} px from their true places.",
            "See the chapter Alignment.",
        ),
        Figure(
            "region_error_overview_px",
            "The same for regions.",
            (1, 10),
            "Regions lie {:.1f} px from their true places in the overview.",
            "See the chapter Overview and regions.",
        ),
    ],
    "Images": [
        Figure("sections", "This should be the number that you cut."),
        Figure("tiles", "Each is one frame of the microscope."),
        Figure(
            "effective_dwell_ns", "The beam time for each pixel. A conventional scan takes 1,000."
        ),
        Figure("beam_seconds", "The time that the beam was on the tissue. Less does less damage."),
        Figure("wall_seconds", "The time on the clock. It should be near that of the plan."),
        Figure(
            "flagged_tiles",
            "Those that were blurred, blank or saturated.",
            (0, 0.5),
            "{:,} tile(s) were flagged during acquisition.",
            "Image them again with `smartem retake . --flagged`",
            "tiles",
        ),
        Figure(
            "unmatched_seams",
            "Overlaps of tiles that did not match.",
            (0, 0.5),
            "{:,} seam(s) between tiles could not be matched, so those tiles may be misplaced.",
            "See the chapter Stitching. In bare resin this does no harm.",
            "seams",
        ),
        Figure(
            "seam_residual_px",
            "How far neighbouring tiles disagree.",
            (1, 10),
            "Neighbouring tiles disagree by {:.1f} px.",
            "See the chapter Stitching.",
        ),
        Figure(
            "unmatched_sections",
            "Sections that match no other.",
            (0, 0.2),
            "{:,} section(s) match no other, and lie where the microscope's stage put them.",
            "See the chapter Alignment. List a spoiled section in align.bad_sections.",
            "sections",
        ),
        Figure(
            "unmatched_regions",
            "Regions that match no overview.",
            (0, 0.2),
            "{:,} region(s) match no overview, and lie where the microscope's stage put them.",
            "See the chapter Overview and regions.",
            "sections",
        ),
        Figure(
            "spoiled_sections",
            "Sections with dirt, blur or an empty frame.",
            (0.1, 0.5),
            "{:,} section(s) are spoiled, so neurons are hard to follow.",
            "See the chapter Alignment, and image them again if they still exist.",
            "sections",
        ),
        Figure(
            "align_residual_px",
            "How far neighbouring sections disagree.",
            (5, 50),
            "Neighbouring sections disagree by {:.1f} px.",
            "See the chapter Alignment.",
        ),
    ],
}

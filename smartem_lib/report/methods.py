"""A paragraph for a paper's methods, from a run's provenance."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import pandas as pd

from smartem_lib.config.imaging import Imaging
from smartem_lib.core.version import PACKAGE, release_number
from smartem_lib.report.page import Chapter
from smartem_lib.report.trust import audit_sentence
from smartem_lib.segment.agglomerate import SURE_SCORE

_REFERENCES = {
    "Meirovitch et al. 2026": "Meirovitch Y, Chandok IS, Park CF, et al. SmartEM: machine "
    "learning-guided electron microscopy. Nature Methods 23:193-204 (2026). "
    "doi:10.1038/s41592-025-02929-3",
    "Mölder et al. 2021": "Mölder F, Jablonski KP, Letcher B, et al. Sustainable data analysis "
    "with "
    "Snakemake. F1000Research 10:33 (2021).",
    "Ronneberger et al. 2015": "Ronneberger O, Fischer P, Brox T. U-Net: convolutional networks "
    "for "
    "biomedical image segmentation. MICCAI, LNCS 9351:234-241 (2015).",
    "Wu": "Wu Y. FEABAS: finite-element assisted brain assembly system. "
    "Software, https://github.com/YuelongWu/feabas",
    "Sheridan et al. 2023": "Sheridan A, Nguyen TM, Deb D, et al. Local shape descriptors for "
    "neuron segmentation. Nature Methods 20:295-303 (2023).",
    "Nunez-Iglesias et al. 2013": "Nunez-Iglesias J, Kennedy R, Parag T, Shi J, Chklovskii DB. "
    "Machine learning of hierarchical clustering to segment 2D and 3D images. PLoS ONE 8:e71715 "
    "(2013).",
    "Lu et al. 2021": "Lu R, Zlateski A, Seung HS. Large-scale image segmentation based on "
    "distributed clustering algorithms. arXiv:2106.10795 (2021).",
}
_POLICIES = {
    "gain": "where a network expected them to remove the most error",
    "errnet": "where a network predicted errors of the segmentation",
}


def methods_chapter(provenance: Mapping[str, Any], summary: Mapping[str, Any]) -> Chapter:
    settings = provenance["settings"]
    sentences = _imaging(settings, summary), _neurons(provenance, summary), _connectome(provenance)
    text = " ".join(chain(*sentences, [audit_sentence(summary.get("audit", {}))])).strip()
    cited = [(key, title) for key, title in _REFERENCES.items() if f"{key})" in text]
    return Chapter(
        "Methods", text, tables={"References": pd.DataFrame(cited, columns=["cited as", "work"])}
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _imaging(settings: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    imaging, wafer, source = Imaging(**settings["imaging"]), settings["wafer"], summary["source"]
    how = {"simulator": "were simulated", "none": "were imported"}.get(source, "were imaged by SEM")
    height, width = summary["tile_shape_px"]
    yield (
        f"{summary['sections']:,} sections of {wafer['section_nm']:g} nm {how} as "
        f"{summary['tiles']:,} tiles of {width:,} x {height:,} pixels of {imaging.pixel_nm:g} nm, "
        f"which held {round(summary['volume_um3'], 2):,} µm³ of tissue."
    )
    if source != "none":
        yield f"Neighbouring tiles overlapped by {100 * wafer['overlap']:g}%."
        yield from _scans(imaging, summary)
    if dwell_ns := summary["effective_dwell_ns"]:
        yield f"The mean beam time was {dwell_ns:.0f} ns per pixel."
    if summary.get("stripe_spacing_px"):
        yield "Periodic pickup of the detector was fitted in each scan, and subtracted."


def _scans(imaging: Imaging, summary: Mapping[str, Any]) -> Iterator[str]:
    if imaging.policy == "cascade":
        counts = ", ".join(map(str, imaging.cascade.counts))
        yield f"A region cascade repeated {imaging.scan_dwell_ns:g} ns scans {counts} times."
        return
    if first_choice := summary.get("chosen_schedule"):
        yield (
            "The dwell followed the measured noise and contrast of each tile, for the quality of a "
            f"{imaging.quality_ns:,g} ns scan."
        )
        imaging = imaging.changed(**first_choice)
    each = "At first, each" if first_choice else "Each"
    yield f"{each} tile was scanned at {imaging.scan_dwell_ns:g} ns per pixel."
    if rounds := [
        f"{100 * imaging.rescan_rate / imaging.round_growth**turn:.3g}% at {dwell_ns:g} ns"
        for turn, dwell_ns in enumerate(imaging.round_dwells_ns)
    ]:
        where = _POLICIES.get(imaging.policy, f"where the policy {imaging.policy} chose")
        yield (
            f"Rescans went {where} (after Meirovitch et al. 2026), and covered up to "
            f"{', then '.join(rounds)}. They reached {summary['rescanned_share']:.0%} of all "
            "pixels."
        )


def _neurons(provenance: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    settings, given = provenance["settings"], provenance["inputs"]
    software = (provenance["versions"], *provenance["run_earlier"].values())
    releases = sorted({own[PACKAGE] for own in software if PACKAGE in own}, key=release_number)
    yield (
        f"The images were analysed with {PACKAGE} {' and '.join(releases)}, "
        "which runs on Snakemake (Mölder et al. 2021)."
    )
    if provenance["was_aligned"]:
        yield "The stack was aligned already, and was kept voxel for voxel."
    else:
        yield (
            "Tiles were stitched, and sections aligned elastically on a mesh of "
            f"{settings['align']['mesh_nm']:g} nm, with the matcher and solver of FEABAS (Wu)."
        )
    if bad := settings["align"]["bad_sections"]:
        yield f"We left out {_counted(len(bad), 'damaged section')}."
    if count := summary.get("spoiled_sections"):
        yield (
            f"Spoiled tissue in {_counted(count, 'section')} was masked, and neurons were joined "
            "across it."
        )
    if "mask" in given:
        yield "The analysis was limited to a mask of the tissue."
    if "segmentation" in given:
        yield "The neurons were those of an imported segmentation."
        return
    is_unet = provenance["models"]["borders"]["is_starter"]
    network = "A U-Net (Ronneberger et al. 2015)" if is_unet else "A network"
    source = "Imported maps gave the" if "borders" in given else f"{network} predicted"
    yield f"{source} cell borders, and a watershed cut the images into supervoxels along them."
    joining = settings["agglomerate"]
    if joining["method"] == "affinities":
        aid = ", with local shape descriptors as an auxiliary target (Sheridan et al. 2023)"
        yield (
            "A network predicted affinities between sections"
            f"{aid if provenance['models']['affinities']['is_starter'] else ''}. Supervoxels were "
            f"joined by mean affinity (Lu et al. 2021) down to {SURE_SCORE:g}. A learned model "
            "(after Nunez-Iglesias et al. 2013) then joined whole objects by their contacts, "
            f"shapes and kinds, down to a probability of {joining['threshold']:g}."
        )
    else:
        yield (
            "Supervoxels were joined by their overlap and medial axes (after Meirovitch et al. "
            f"2026), down to a score of {joining['threshold']:g}."
        )


def _connectome(provenance: Mapping[str, Any]) -> Iterator[str]:
    synapses = provenance["settings"]["synapses"]
    if synapses["enabled"]:
        depth_nm = synapses["min_depth_nm"]
        depth = f", over a depth of at least {depth_nm:g} nm" if depth_nm else ""
        yield (
            f"Synapses were connected voxels with an active-zone probability above "
            f"{synapses['threshold']:g} and a volume of {synapses['min_volume_nm3']:,.0f} nm³ or "
            f"more{depth}. Those on one contact between two neurons counted as one, and those "
            "without an axon or with glia on a side were left out."
        )
        if (least := synapses["min_per_connection"]) > 1:
            yield f"A connection needed {least} or more of them."
    own = ", ".join(name for name, model in provenance["models"].items() if not model["is_starter"])
    yield (
        f"These networks were replaced by our own: {own}."
        if own
        else "All networks had their starter weights."
    )
    if rules := provenance["own_rules"]:
        yield f"Rules of our own were added, or replaced steps above: {', '.join(rules)}."
    edits = provenance["edit_count"]
    yield (
        f"Proofreaders recorded {_counted(edits, 'decision')}."
        if edits
        else "The result was not proofread."
    )

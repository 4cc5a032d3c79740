"""A paragraph for a paper's methods, from a run's provenance."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import pandas as pd

from smartem_lib.core.version import PACKAGE, release_number
from smartem_lib.report.page import Chapter
from smartem_lib.segment.agglomerate import SURE_SCORE

_REFERENCES = {
    "Meirovitch et al. 2025": "SmartEM: machine learning-guided electron microscopy.",
    "Mölder et al. 2021": "Sustainable data analysis with Snakemake. F1000Research 10:33.",
    "Ronneberger et al. 2015": "U-Net: convolutional networks for biomedical image "
    "segmentation. MICCAI.",
    "Wu": "FEABAS: finite-element assisted brain assembly system. github.com/YuelongWu/feabas",
    "Sheridan et al. 2023": "Local shape descriptors for neuron segmentation. Nat. Methods 20:295.",
    "Nunez-Iglesias et al. 2013": "Machine learning of hierarchical clustering to segment 2D and "
    "3D images. PLoS ONE 8:e71715.",
    "Lu et al. 2021": "Large-scale image segmentation based on distributed clustering "
    "algorithms. arXiv:2106.10795.",
}


def methods_chapter(provenance: Mapping[str, Any], summary: Mapping[str, Any]) -> Chapter:
    settings = provenance["settings"]
    sentences = _imaging(settings, summary), _neurons(provenance, summary), _connectome(provenance)
    text = " ".join(chain(*sentences))
    cited = [(key, title) for key, title in _REFERENCES.items() if f"{key})" in text]
    return Chapter(
        "Methods", text, tables={"References": pd.DataFrame(cited, columns=["cited as", "work"])}
    )


def _imaging(settings: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    imaging, source = settings["imaging"], summary["source"]
    how = {"simulator": "were simulated", "none": "were imported"}.get(source, "were imaged by SEM")
    yield (
        f"{summary['sections']:,} sections of {settings['wafer']['section_nm']:g} nm {how} as "
        f"{summary['tiles']:,} tiles with {imaging['pixel_nm']:g} nm pixels."
    )
    if source == "none":
        return
    if imaging["policy"] == "cascade":
        counts = ", ".join(map(str, imaging["cascade"]["counts"]))
        yield f"A region cascade repeated {imaging['scan_dwell_ns']:g} ns scans {counts} times."
    elif imaging["rescan_rate"]:
        yield (
            f"Each tile was scanned at {imaging['scan_dwell_ns']:g} ns per pixel, and the places "
            f"where its segmentation was in doubt were rescanned in {imaging['rounds']} round(s), "
            f"chosen by the policy `{imaging['policy']}` (after Meirovitch et al. 2025)."
        )
    if dwell_ns := summary["effective_dwell_ns"]:
        yield f"The mean beam time was {dwell_ns:.0f} ns per pixel."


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
        yield f"{len(bad)} damaged section(s) were left out."
    if count := summary.get("spoiled_sections"):
        yield f"Spoiled tissue in {count} section(s) was masked, and neurons were joined across it."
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
            f"2025), down to a score of {joining['threshold']:g}."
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
        f"Proofreaders recorded {edits:,} decision(s)."
        if edits
        else "The result was not proofread."
    )

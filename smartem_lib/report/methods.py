"""A paragraph for a paper's methods, from the settings that a run really had."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from smartem_lib.core.version import __version__
from smartem_lib.report.page import Chapter

_REFERENCES = {
    "Meirovitch et al. 2025": "SmartEM: machine learning-guided electron microscopy.",
    "Mölder et al. 2021": "Sustainable data analysis with Snakemake. F1000Research 10:33.",
    "Ronneberger et al. 2015": "U-Net: convolutional networks for biomedical image "
    "segmentation. MICCAI.",
    "Wu": "FEABAS: finite-element assisted brain assembly system. github.com/YuelongWu/feabas",
    "Sheridan et al. 2023": "Local shape descriptors for neuron segmentation. Nat. Methods 20:295.",
    "Lu et al. 2021": "Large-scale image segmentation based on distributed clustering "
    "algorithms. arXiv:2106.10795.",
}


def methods_chapter(settings: Mapping[str, Any], summary: Mapping[str, Any]) -> Chapter:
    """`settings` has the config's groups, and the count of `edits`."""
    text = " ".join([*_imaging(settings, summary), *_analysis(settings, summary)])
    cited = [(key, title) for key, title in _REFERENCES.items() if f"{key})" in text]
    return Chapter(
        "Methods", text, tables={"References": pd.DataFrame(cited, columns=["cited as", "work"])}
    )


def _imaging(settings: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    imaging, source = settings["imaging"], summary["source"]
    how = {"simulator": "were simulated", "none": "were imported"}.get(source, "were imaged by SEM")
    yield (
        f"{summary['sections']:,} sections of {settings['section_nm']:g} nm {how} as "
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


def _analysis(settings: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    joining, synapses = settings["agglomerate"], settings["synapses"]
    yield (
        f"The images were analysed with smartem-workflow {__version__}, which runs on Snakemake "
        "(Mölder et al. 2021). A U-Net (Ronneberger et al. 2015) predicted cell borders in each "
        "tile, and a watershed cut them into supervoxels. Tiles were stitched, and sections "
        f"aligned elastically on a mesh of {settings['mesh_nm']:g} nm, with FEABAS (Wu)."
    )
    if bad := settings["bad_sections"]:
        yield f"{len(bad)} damaged section(s) were left out."
    if joining["method"] == "affinities":
        yield (
            "A second network predicted affinities between sections, with local shape descriptors "
            "as an auxiliary target (Sheridan et al. 2023). Supervoxels were joined by mean "
            f"affinity (Lu et al. 2021) down to {joining['threshold']:g}."
        )
    else:
        yield (
            "Supervoxels were joined by their overlap and medial axes (after Meirovitch et al. "
            f"2025), down to a score of {joining['threshold']:g}."
        )
    if synapses["enabled"]:
        depth_nm = synapses["min_depth_nm"]
        depth = f", over a depth of at least {depth_nm:g} nm" if depth_nm else ""
        yield (
            f"Synapses were connected voxels with an active-zone probability above "
            f"{synapses['threshold']:g} and a volume of {synapses['min_volume_nm3']:,.0f} nm³ or "
            f"more{depth}. A connection needed {synapses['min_per_connection']} or more of them."
        )
    own = ", ".join(settings["own_models"])
    yield (
        f"These networks were replaced by our own: {own}."
        if own
        else "All networks had their starter weights."
    )
    edits = settings["edits"]
    yield (
        f"Proofreaders recorded {edits:,} decision(s)."
        if edits
        else "The result was not proofread."
    )

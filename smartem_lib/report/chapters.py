"""report.html: every stage of a run, in figures and pictures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.connectome.connections import connections_of
from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montages
from smartem_lib.register.quality import unmatched
from smartem_lib.report import pictures
from smartem_lib.report.methods import methods_chapter
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.report.wiring import SHOWN_CONNECTIONS, wiring
from smartem_lib.report.worst import worst_chapter
from smartem_lib.store import columns
from smartem_lib.store.filling import Frame
from smartem_lib.store.inventory import building
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.draw import draw_wafer
from smartem_lib.wafer.grid import Mosaic

_FIGURES = {
    "Acquisition": (
        "sections",
        "tiles",
        "flagged_tiles",
        "effective_dwell_ns",
        "beam_seconds",
        "wall_seconds",
    ),
    "Analysis": (
        "unmatched_seams",
        "seam_residual_px",
        "unmatched_sections",
        "align_residual_px",
        "neurons",
        "synapses",
        "connections",
    ),
    "Against the simulator's truth": (
        "stitch_error_px",
        "align_error_px",
        "region_error_overview_px",
        "vi_split_bits",
        "vi_merge_bits",
        "adapted_rand_error",
    ),
}


@dataclass(frozen=True)
class Contents:
    """What the report covers."""

    title: str
    summary: Path
    frame: Path
    tables: Mapping[str, Path]
    volumes: Mapping[str, Volume]
    """These and the tables go by the names of their files. Those of optional stages may lack."""
    montages: Montages
    shown_z: int
    """The plane that the pictures are taken from."""
    stage_views: Mapping[str, np.ndarray]
    wafer: Sequence[Mosaic]
    """Empty for imported tiles."""
    unfinished: int
    provenance: Mapping[str, Any]

    def table(self, name: str) -> pd.DataFrame:
        return load_table(self.tables[name], getattr(columns, name.upper()))


def write_report(contents: Contents, page: Path, figures: Path, workers: Workers) -> None:
    """`figures` gets a copy of each picture."""
    summary = read_record(contents.summary, remedy=MEND)
    tables = {
        title: pd.DataFrame(
            [(k, summary[k]) for k in keys if k in summary],
            columns=["figure", "value"],
            dtype=object,
        )
        for title, keys in _FIGURES.items()
    }
    chapters = [
        Chapter("Summary", tables=tables),
        *_stage_chapters(contents),
        methods_chapter(contents.provenance, summary),
    ]
    title = f"SmartEM report: {contents.title}"
    warnings = [*_warnings(contents, summary), *Frame.load(contents.frame).advice]
    with building(figures, workers) as folder:
        write_page(page, title, warnings, chapters, folder)


def _warnings(contents: Contents, summary: dict[str, Any]) -> Iterator[str]:
    if summary["source"] == "simulator":
        yield "These scans are simulated."
    if missing := contents.unfinished:
        yield f"{missing} planned section(s) are not whole in raw/, and are left out."
    if bad := contents.provenance["settings"]["align"]["bad_sections"]:
        yield f"Marked as bad and left out: {', '.join(bad)}."
    for key, problem in (
        ("flagged_tiles", "tile(s) were flagged during acquisition"),
        (
            "unmatched_seams",
            "seam(s) could not be matched; stage positions and neighbours place those tiles",
        ),
        ("unmatched_sections", "section(s) match no other, and are placed by stage position"),
        ("unmatched_regions", "region(s) match no overview, and are placed by stage position"),
    ):
        if summary.get(key):
            yield f"{summary[key]} {problem}."


def _stage_chapters(contents: Contents) -> Iterator[Chapter]:
    volumes, z = contents.volumes, contents.shown_z
    fused, neurons = volumes["fused"], volumes["neurons"]
    tiles, seams, alignment = map(contents.table, ("tiles", "seams", "alignment"))
    aligned = volumes.get(OVERVIEW, fused)
    if (worst := worst_chapter(seams, alignment, contents.montages.__getitem__, aligned)).figures:
        yield worst
    if contents.wafer:
        yield Chapter("Wafer", figures=[draw_wafer(contents.wafer)])
    yield Chapter(
        "From scan to segments",
        f"The middle of the section at z = {z}.",
        [pictures.panels(contents.stage_views, 3)],
        {"Flagged tiles": tiles[tiles["flags"] != ""][["section", "tile", "flags"]]},
    )
    if len(seams):
        yield Chapter(
            "Stitching",
            "Each dot is a seam between two tiles, and a red cross is an unmatched one. "
            "The worst sections come first.",
            [pictures.seam_maps(seams)],
            {"Unmatched seams": seams[~seams.matched][["section", "tile_a", "tile_b"]]},
        )
    plots = [] if alignment.root.all() else [pictures.alignment_plot(alignment)]
    yield Chapter(
        "Alignment",
        "In a cut across the stack, membranes should run on from section to section.",
        [pictures.side_views(fused, neurons, z), *plots],
        {"Unmatched sections": unmatched(alignment)[["section", "z"]]},
    )
    if OVERVIEW in volumes:
        regions = contents.table("regions")
        yield Chapter(
            "Overview and regions",
            "Membranes should run on across the regions' edges.",
            [pictures.region_views(aligned, fused, z)],
            {
                "The worst fits": regions.sort_values(
                    "residual_overview_px", ascending=False, na_position="first"
                ).head(5)
            },
        )
    yield Chapter(
        "Neurons",
        figures=[pictures.section_views(fused, neurons, z)],
        tables={"The largest": contents.table("neurons").head(10)},
    )
    if restored := {name: volumes[name] for name in ("repaired", "isotropic") if name in volumes}:
        yield Chapter(
            "Restoration",
            "These volumes hold a network's guesses. No other stage uses them.",
            [pictures.restored_views({"fused": fused} | restored, z)],
        )
    if "zones" in volumes:
        yield _connectome_chapter(contents)


def _connectome_chapter(contents: Contents) -> Chapter:
    synapses, connections = map(contents.table, ("synapses", "connections"))
    fused, zones = contents.volumes["fused"], contents.volumes["zones"]
    min_per_connection = contents.provenance["settings"]["synapses"]["min_per_connection"]
    figures = [pictures.synapse_views(fused, zones, synapses)] if len(synapses) else []
    text = (
        "Synapses picked evenly from the least to the most certain. An arrow runs from the "
        "presynaptic side. Direction has been validated on the phantom only. "
        f"{len(connections)} pair(s) of neurons share {min_per_connection} "
        "or more synapses, and make up the connectome. "
    )
    drawn = connections if len(connections) else connections_of(synapses, 1)
    if len(drawn):
        figures.append(wiring(drawn, contents.table("neurons").set_index("neuron")["name"]))
        which = "them" if len(connections) else "the pairs that fall short"
        text += f"Up to {SHOWN_CONNECTIONS} of {which} are drawn, strongest first."
    return Chapter("Connectome", text, figures, {"The strongest": connections.head(10)})

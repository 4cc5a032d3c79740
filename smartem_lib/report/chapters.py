"""report.html: every stage of a run, in figures and pictures."""

import shutil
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
from smartem_lib.export.skeletons import load_skeleton
from smartem_lib.register.montage import Montages
from smartem_lib.register.quality import unmatched
from smartem_lib.report import pictures
from smartem_lib.report.methods import methods_chapter
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.report.verdict import verdict_chapter
from smartem_lib.report.wiring import SHOWN_CONNECTIONS, best_connected_dendrite, inputs_on, wiring
from smartem_lib.report.worst import worst_chapter
from smartem_lib.segment.neurons import LEAST_NEURON_UM3
from smartem_lib.store import columns
from smartem_lib.store.filling import Frame
from smartem_lib.store.inventory import building, building_beside_others, files_under
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.draw import draw_wafer
from smartem_lib.wafer.grid import Mosaic

_FIGURES = {
    "Tissue": {
        "volume_um3": "The imaged volume that holds tissue.",
        "synapses_per_um3": "Cortex has about one in each µm³, and insect neuropil more.",
        "on_spine_share": "The synapses on dendrites that lie on spines. Cortex has about 0.8.",
    },
    "Acquisition": {
        "sections": "This should be the number that you cut.",
        "tiles": "Each is one frame of the microscope.",
        "flagged_tiles": "These were blurred, blank or saturated. There should be none.",
        "effective_dwell_ns": "The beam time for each pixel. A conventional scan takes 1,000.",
        "beam_seconds": "The time that the beam was on the tissue. Less does less damage.",
        "wall_seconds": "The time on the clock. It should be near that of `smartem plan`.",
    },
    "Analysis": {
        "unmatched_seams": "Overlaps of tiles that did not match. Only bare resin should have any.",
        "seam_residual_px": "How far neighbouring tiles disagree. Under 1 is good.",
        "unmatched_sections": "Sections that match no other. There should be none.",
        "spoiled_sections": "Sections with dirt, blur or an empty frame. A few do little harm.",
        "align_residual_px": "How far neighbouring sections disagree. Under 5 is good.",
        "neurons": "All the pieces that were found, with the fragments among them.",
        "fragments": f"Pieces in one section, or under {LEAST_NEURON_UM3:g} µm³. Many are usual.",
        "fragment_volume_share": "The fragments' share of the tissue. Under 0.05 is good.",
        "synapses": "All that are in the table of synapses.",
        "autapses": "Finds with one neuron on both sides. Most are false, so fewer is better.",
        "connections": "Pairs of neurons with enough synapses. A small volume has few.",
    },
    "Against the truth": {
        "stitch_error_px": "How far tiles lie from their true places. Under 1 is good.",
        "align_error_px": "The same for sections. Under 5 is good.",
        "region_error_overview_px": "The same for regions. Under 1 is good.",
        "vi_split_bits": "The error from neurons that are cut. 0 is perfect, and under 0.7 good.",
        "vi_merge_bits": "The error from neurons that are joined. Under 0.25 is good.",
        "adapted_rand_error": "Both kinds of error together, from 0 to 1. Under 0.1 is good.",
        "expected_run_length_um": "How far a neuron runs without an error. Longer is better.",
        "best_run_length_um": "What a perfect result would give for that, in this volume.",
    },
}
_OF_THE_LARGEST = ["neuron", "name", "kind", "volume_um3", "path_length_um", "inputs", "outputs"]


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


def write_report(
    contents: Contents, page: Path, figures: Path, copies: Path, workers: Workers
) -> None:
    """Each picture also goes into `figures` for Snakemake, and beside the inventory `copies`."""
    summary = read_record(contents.summary, remedy=MEND)
    tables = {
        title: pd.DataFrame(
            [(key, summary[key], meaning) for key, meaning in keys.items() if key in summary],
            columns=["figure", "value", "what good looks like"],
            dtype=object,
        )
        for title, keys in _FIGURES.items()
    }
    synapses = contents.table("synapses") if "zones" in contents.volumes else None
    chapters = [
        verdict_chapter(
            summary, contents.provenance, contents.table("alignment"), synapses, contents.unfinished
        ),
        Chapter("Summary", tables=tables),
        *_stage_chapters(contents),
        methods_chapter(contents.provenance, summary),
    ]
    title = f"SmartEM report: {contents.title}"
    warnings = list(_warnings(contents, summary))
    with building(figures, workers) as folder:
        write_page(page, title, warnings, chapters, folder)
    with building_beside_others(copies, workers) as folder:
        for picture in files_under(figures):
            shutil.copyfile(picture, folder / picture.name)


def _warnings(contents: Contents, summary: dict[str, Any]) -> Iterator[str]:
    if summary["source"] == "simulator":
        yield "These scans are simulated."
    if bad := contents.provenance["settings"]["align"]["bad_sections"]:
        yield f"Marked as bad and left out: {', '.join(bad)}."


def _stage_chapters(contents: Contents) -> Iterator[Chapter]:
    volumes, z = contents.volumes, contents.shown_z
    fused, neurons = volumes["fused"], volumes["neurons"]
    tiles, seams, alignment = map(contents.table, ("tiles", "seams", "alignment"))
    aligned = volumes.get(OVERVIEW, fused)
    if (worst := worst_chapter(seams, alignment, contents.montages.__getitem__, aligned)).figures:
        yield worst
    if contents.wafer:
        yield Chapter(
            "Wafer",
            "Each grid should lie on its own section, in the order of cutting.",
            [draw_wafer(contents.wafer)],
        )
    yield Chapter(
        "From scan to segments",
        f"The middle of the section at z = {z}. Membranes should be plain to see in the image, and "
        "each should have a dark line among the borders. A cell may have several supervoxels, but "
        "none should reach into two cells.",
        [pictures.panels(contents.stage_views, 3)],
        {"Flagged tiles": tiles[tiles["flags"] != ""][["section", "tile", "flags"]]},
    )
    if len(seams):
        yield Chapter(
            "Stitching",
            "Each dot is a seam between two tiles, and a red cross is an unmatched one. "
            "The worst sections come first. Good seams are dark, which means under a pixel.",
            [pictures.seam_maps(seams)],
            {"Unmatched seams": seams[~seams.matched][["section", "tile_a", "tile_b"]]},
        )
    text = "In a cut across the stack, membranes and colours should run on from section to section."
    if not alignment.root.all():
        text += " In the curves, no section should stand far above the others in its residual."
    troubled = alignment.reindex(columns=["section", "z", "finding", "done", "remedy"]).dropna()
    plots = [] if alignment.root.all() else [pictures.alignment_plot(alignment)]
    yield Chapter(
        "Alignment",
        " ".join([text, *Frame.load(contents.frame).advice]),
        [pictures.side_views(fused, neurons, z), *plots],
        {
            "Sections with a trouble": troubled,
            "Unmatched sections": unmatched(alignment)[["section", "z"]],
        },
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
        "Each cell should have one colour, which ends at its membrane.",
        [pictures.section_views(fused, neurons, z)],
        {
            "The largest": contents.table("neurons")
            .head(10)
            .merge(contents.table("path_lengths"), "left")
            .filter([*_OF_THE_LARGEST, "z", "y", "x"])
        },
    )
    if restored := {name: volumes[name] for name in ("repaired", "isotropic") if name in volumes}:
        yield Chapter(
            "Restoration",
            "These volumes hold a network's guesses. No other stage uses them. Membranes should be "
            "smoother than in the fused image, and none should be new.",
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
        "Synapses picked evenly from the least to the most certain. Each outline should lie on "
        "a dark, thick membrane between two cells, and its arrow should run from the side with "
        "vesicles. "
        f"{len(connections)} pair(s) of neurons share {min_per_connection} "
        "or more synapses, and make up the connectome. "
    )
    drawn = connections if len(connections) else connections_of(synapses, 1)
    if len(drawn):
        figures.append(wiring(drawn, contents.table("neurons").set_index("neuron")["name"]))
        which = "them" if len(connections) else "the pairs that fall short"
        text += f"Up to {SHOWN_CONNECTIONS} of {which} are drawn, strongest first. "
        text += "Axons should send, and dendrites receive."
    neurons = contents.table("neurons").merge(contents.table("path_lengths"))
    if (dendrite := best_connected_dendrite(neurons)) is not None:
        skeleton = load_skeleton(contents.tables["skeletons"] / str(dendrite))
        inputs = synapses[synapses.post == dendrite]
        figures.append(inputs_on(skeleton, dendrite, inputs, fused.voxel_nm))
        text += " The last picture shows the dendrite with the most inputs. Each should lie on it."
    return Chapter("Connectome", text, figures, {"The strongest": connections.head(10)})

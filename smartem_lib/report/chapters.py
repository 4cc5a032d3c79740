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
from smartem_lib.report.limits import FIGURES
from smartem_lib.report.methods import methods_chapter
from smartem_lib.report.page import Chapter, write_page
from smartem_lib.report.trust import trust_text
from smartem_lib.report.verdict import mark_of, verdict_chapter
from smartem_lib.report.wiring import SHOWN_CONNECTIONS, best_connected_dendrite, inputs_on, wiring
from smartem_lib.report.worst import worst_chapter
from smartem_lib.store import columns
from smartem_lib.store.filling import Frame
from smartem_lib.store.inventory import building, building_beside_others, files_under
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.draw import draw_wafer
from smartem_lib.wafer.grid import Mosaic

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
    synapses = contents.table("synapses") if "zones" in contents.volumes else None
    chapters = [
        verdict_chapter(
            summary, contents.provenance, contents.table("alignment"), synapses, contents.unfinished
        ),
        *([] if synapses is None else _connectome_chapters(contents, summary)),
        _neuron_chapter(contents),
        Chapter(
            "Summary",
            tables=dict(_summary_tables(summary)),
            links=_links("summary.json", "provenance.json"),
        ),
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


def _links(*files: str) -> dict[str, str]:
    return {file.rpartition("/")[2]: file for file in files}


def _summary_tables(summary: Mapping[str, Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    for title, figures in FIGURES.items():
        rows = [
            (own.key, summary[own.key], mark_of(own.gravity(summary)), f"{own.meaning} {own.aim}")
            for own in figures
            if own.key in summary
        ]
        yield (
            title,
            pd.DataFrame(rows, columns=["figure", "value", "mark", "meaning"], dtype=object),
        )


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
    if "noise" in tiles:
        yield Chapter(
            "Dwell and quality",
            "Each dot is a tile. Where the noise grew against the contrast, the dwell was "
            "lengthened. A steady rise points at the stain, the focus or the beam current.",
            [pictures.dwell_plot(tiles)],
        )
    yield Chapter(
        "From scan to segments",
        f"The middle of the section at z = {z}. Membranes should be plain to see in the image, and "
        "each should have a dark line among the borders. A cell may have several supervoxels, but "
        "none should reach into two cells.",
        [pictures.panels(contents.stage_views, 3, fused.voxel_nm[1])],
        {"Flagged tiles": tiles[tiles["flags"] != ""][["section", "tile", "flags"]]},
        links=_links("tables/tiles.csv"),
    )
    if len(seams):
        yield Chapter(
            "Stitching",
            "Each dot is a seam between two tiles, and a red cross is an unmatched one. "
            "The worst sections come first. Good seams are dark, which means under a pixel.",
            [pictures.seam_maps(seams)],
            {"Unmatched seams": seams[~seams.matched][["section", "tile_a", "tile_b"]]},
            links=_links("qc/seams.csv"),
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
        links=_links("qc/alignment.csv"),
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
    if restored := {name: volumes[name] for name in ("repaired", "isotropic") if name in volumes}:
        yield Chapter(
            "Restoration",
            "These volumes hold a network's guesses. No other stage uses them. Membranes should be "
            "smoother than in the fused image, and none should be new.",
            [pictures.restored_views({"fused": fused} | restored, z)],
        )


def _neuron_chapter(contents: Contents) -> Chapter:
    volumes = contents.volumes
    largest = contents.table("neurons").head(10).merge(contents.table("path_lengths"), "left")
    return Chapter(
        "Neurons",
        "Each cell should have one colour, which ends at its membrane.",
        [pictures.section_views(volumes["fused"], volumes["neurons"], contents.shown_z)],
        {"The largest": largest.filter(_OF_THE_LARGEST)},
        links=_links("tables/neurons.csv", "tables/queue.csv"),
    )


def _connectome_chapters(contents: Contents, summary: Mapping[str, Any]) -> list[Chapter]:
    synapses, connections = map(contents.table, ("synapses", "connections"))
    fused, zones = contents.volumes["fused"], contents.volumes["zones"]
    min_per_connection = contents.provenance["settings"]["synapses"]["min_per_connection"]
    figures = [pictures.synapse_views(fused, zones, synapses)] if len(synapses) else []
    text = (
        f"{round(summary['volume_um3'], 2):,} µm³ of tissue hold {summary['whole_neurons']:,} "
        f"neurons and {len(synapses):,} synapses. The first picture has synapses picked evenly "
        "from the least to the most certain. Each outline should lie on a dark, thick membrane "
        "between two cells, and its arrow should run from the side with vesicles. "
        f"{len(connections)} pair(s) of neurons share {min_per_connection} or more synapses, and "
        "make up the connectome. "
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
    links = _links(
        *(f"tables/{name}.csv" for name in ("synapses", "connections", "partners", "autapses"))
    )
    return [
        Chapter("Connectome", text, figures, {"The strongest": connections.head(10)}, links=links),
        Chapter("How far to trust it", trust_text(summary["audit"])),
    ]

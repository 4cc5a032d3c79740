"""report.html: every stage of a run, in figures and pictures."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.connectome.connections import connections_of
from smartem_lib.core.files import read_record
from smartem_lib.export import pictures
from smartem_lib.export.methods import methods_chapter
from smartem_lib.export.page import Chapter, write_page
from smartem_lib.export.summary import all_seams
from smartem_lib.export.wiring import SHOWN_CONNECTIONS, wiring
from smartem_lib.export.worst import worst_chapter
from smartem_lib.register.montage import Montage
from smartem_lib.register.stack import read_alignment, unmatched
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.results import Results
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
    mosaics: Sequence[MosaicRecord]
    shown: Montage
    """The one that the pictures are taken from."""
    wafer: Sequence[Mosaic]
    """Empty for imported tiles."""
    unfinished: int
    bad_sections: Sequence[str]
    switched_off: Collection[str]
    """Volumes that an earlier run may have left, and that are not shown."""
    min_per_connection: int | None
    """None without synapses."""
    montage_of: Callable[[str], Montage]
    settings: Mapping[str, Any]
    """For the paragraph of methods."""


def write_report(results: Results, contents: Contents) -> None:
    summary = read_record(results.root / "summary.json")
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
        *_stage_chapters(results, contents),
        methods_chapter(contents.settings, summary),
    ]
    title = f"SmartEM report: {contents.title}"
    advice = read_record(results.record("align")).get("advice", [])
    write_page(
        results.root / "report.html", title, [*_warnings(contents, summary), *advice], chapters
    )


def _warnings(contents: Contents, summary: dict[str, Any]) -> Iterator[str]:
    if summary["source"] == "simulator":
        yield "These scans are simulated."
    if missing := contents.unfinished:
        yield f"{missing} planned section(s) are not whole in raw/, and are left out."
    if bad := contents.bad_sections:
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


def _stage_chapters(results: Results, contents: Contents) -> Iterator[Chapter]:
    mosaic, placed = contents.shown.mosaic, contents.shown.tiles
    tile = placed[len(placed) // 2]
    tiles = load_table(results.table("tiles"))
    seams = all_seams(results, (mosaic.name for mosaic in contents.mosaics))
    alignment = read_alignment(results)
    aligned = Volume(results.volume(OVERVIEW if mosaic.region else "fused"))
    if (worst := worst_chapter(seams, alignment, contents.montage_of, aligned)).figures:
        yield worst
    if contents.wafer:
        yield Chapter("Wafer", figures=[draw_wafer(contents.wafer)])
    yield Chapter(
        "From scan to segments",
        f"The middle of tile {mosaic.name}/{tile.ref.name}.",
        [pictures.panels(pictures.tile_views(tile, "homogenized" not in contents.switched_off), 3)],
        {"Flagged tiles": tiles[tiles["flags"] != ""][["section", "tile", "flags"]]},
    )
    yield Chapter(
        "Stitching",
        "Each dot is a seam between two tiles, and a red cross is an unmatched one. "
        "The worst sections come first.",
        [pictures.seam_maps(seams)] if len(seams) else [],
        {"Unmatched seams": seams[~seams.matched][["section", "tile_a", "tile_b"]]},
    )
    fused, neurons = Volume(results.volume("fused")), Volume(results.volume("neurons"))
    yield Chapter(
        "Alignment",
        "In a cut across the stack, membranes should run on from section to section.",
        [pictures.side_views(fused, neurons, mosaic.index), pictures.alignment_plot(alignment)],
        {"Unmatched sections": unmatched(alignment)[["section", "z"]]},
    )
    if mosaic.region:
        regions = pd.read_csv(results.qc("regions"))
        yield Chapter(
            "Overview and regions",
            "Membranes should run on across the regions' edges.",
            [pictures.region_views(Volume(results.volume(OVERVIEW)), fused, mosaic.index)],
            {
                "The worst fits": regions.sort_values(
                    "residual_overview_px", ascending=False, na_position="first"
                ).head(5)
            },
        )
    yield Chapter(
        "Neurons",
        figures=[pictures.section_views(fused, neurons, mosaic.index)],
        tables={"The largest": load_table(results.table("neurons")).head(10)},
    )
    wanted = [name for name in ("repaired", "isotropic") if name not in contents.switched_off]
    if restored := {name: Volume(results.volume(name)) for name in wanted}:
        yield Chapter(
            "Restoration",
            "These volumes hold a network's guesses. No other stage uses them.",
            [pictures.restored_views({"fused": fused} | restored, mosaic.index)],
        )
    if contents.min_per_connection:
        yield _connectome_chapter(results, fused, contents.min_per_connection)


def _connectome_chapter(results: Results, fused: Volume, min_per_connection: int) -> Chapter:
    synapses, connections = (load_table(results.table(n)) for n in ("synapses", "connections"))
    zones = Volume(results.volume("zones"))
    figures = [pictures.synapse_views(fused, zones, synapses)] if len(synapses) else []
    text = (
        "Synapses picked evenly from the least to the most certain. An arrow runs from the "
        "presynaptic side. Direction has been validated on the phantom only. "
        f"{len(connections)} pair(s) of neurons share {min_per_connection} "
        "or more synapses, and make up the connectome. "
    )
    drawn = connections if len(connections) else connections_of(synapses, 1)
    if len(drawn):
        figures.append(
            wiring(drawn, load_table(results.table("neurons")).set_index("neuron")["name"])
        )
        which = "them" if len(connections) else "the pairs that fall short"
        text += f"Up to {SHOWN_CONNECTIONS} of {which} are drawn, strongest first."
    return Chapter("Connectome", text, figures, {"The strongest": connections.head(10)})

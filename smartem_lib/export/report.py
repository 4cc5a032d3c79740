"""report.html: every stage of a run, in figures and pictures."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from smartem_lib.config.regions import OVERVIEW
from smartem_lib.connectome.connections import connections_of
from smartem_lib.core.files import read_record
from smartem_lib.export import pictures
from smartem_lib.export.page import Chapter, write_page
from smartem_lib.export.wiring import SHOWN_CONNECTIONS, wiring
from smartem_lib.pipeline.job import Job
from smartem_lib.register.montage import Montage
from smartem_lib.register.stack import read_alignment, unmatched
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume
from smartem_lib.wafer.draw import draw_wafer
from smartem_lib.wafer.mosaics import plan_sections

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


def report_stage(job: Job) -> None:
    summary = read_record(job.project.results / "summary.json")
    tables = {
        title: pd.DataFrame(
            [(k, summary[k]) for k in keys if k in summary],
            columns=["figure", "value"],
            dtype=object,
        )
        for title, keys in _FIGURES.items()
    }
    chapters = [Chapter("Summary", tables=tables), *_stage_chapters(job)]
    title = f"SmartEM report: {job.project.root.name}"
    write_page(job.project.results / "report.html", title, list(_warnings(job, summary)), chapters)


def _warnings(job: Job, summary: dict[str, Any]) -> Iterator[str]:
    if summary["source"] == "simulator":
        yield "These scans are simulated."
    if missing := job.params["unfinished"]:
        yield f"{missing} planned section(s) are not in raw/ yet, and are left out."
    if bad := job.config.align.bad_sections:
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


def _stage_chapters(job: Job) -> Iterator[Chapter]:
    project, results = job.project, job.project.results
    usable = [s for s in job.sections if s.name in job.params["usable"]]
    section = usable[len(usable) // 2]
    placed = Montage.load(project, section).tiles
    tile = placed[len(placed) // 2]
    tiles = load_table(project.table("tiles"))
    if job.config.microscope.driver != "none":
        yield Chapter("Wafer", figures=[draw_wafer(plan_sections(project))])
    yield Chapter(
        "From scan to segments",
        f"The middle of tile {section.name}/{tile.ref.name}.",
        [pictures.panels(pictures.tile_views(tile, job.config.homogenize.enabled), 3)],
        {"Flagged tiles": tiles[tiles["flags"] != ""][["section", "tile", "flags"]]},
    )
    seams = pd.concat([load_table(project.work(s.name, "seams.parquet")) for s in job.sections])
    yield Chapter(
        "Stitching",
        "Each dot is a seam between two tiles, and a red cross is an unmatched one. "
        "The worst sections come first.",
        [pictures.seam_maps(seams)] if len(seams) else [],
        {"Unmatched seams": seams[~seams.matched][["section", "tile_a", "tile_b"]]},
    )
    fused, neurons = Volume(project.volume("fused")), Volume(project.volume("neurons"))
    alignment = read_alignment(project)
    yield Chapter(
        "Alignment",
        "In a cut across the stack, membranes should run on from section to section.",
        [pictures.side_views(fused, neurons, section.index), pictures.alignment_plot(alignment)],
        {"Unmatched sections": unmatched(alignment)[["section", "z"]]},
    )
    if section.region:
        regions = pd.read_csv(results / "qc" / "regions.csv")
        yield Chapter(
            "Overview and regions",
            "Membranes should run on across the regions' edges.",
            [pictures.region_views(Volume(project.volume(OVERVIEW)), fused, section.index)],
            {
                "The worst fits": regions.sort_values(
                    "residual_overview_px", ascending=False, na_position="first"
                ).head(5)
            },
        )
    yield Chapter(
        "Neurons",
        figures=[pictures.section_views(fused, neurons, section.index)],
        tables={"The largest": load_table(project.table("neurons")).head(10)},
    )
    wanted = {"repaired": job.config.restore.inpaint, "isotropic": job.config.restore.isotropic}
    if restored := {name: Volume(project.volume(name)) for name in wanted if wanted[name]}:
        yield Chapter(
            "Restoration",
            "These volumes hold a network's guesses. No other stage uses them.",
            [pictures.restored_views({"fused": fused} | restored, section.index)],
        )
    if job.config.synapses.enabled:
        yield _connectome_chapter(job, fused)


def _connectome_chapter(job: Job, fused: Volume) -> Chapter:
    synapses, connections = (load_table(job.project.table(n)) for n in ("synapses", "connections"))
    zones = Volume(job.project.volume("zones"))
    figures = [pictures.synapse_views(fused, zones, synapses)] if len(synapses) else []
    text = (
        "Synapses picked evenly from the least to the most certain. An arrow runs from the "
        "presynaptic side. Direction has been validated on the phantom only. "
        f"{len(connections)} pair(s) of neurons share {job.config.synapses.min_per_connection} "
        "or more synapses, and make up the connectome. "
    )
    drawn = connections if len(connections) else connections_of(synapses, 1)
    if len(drawn):
        figures.append(
            wiring(drawn, load_table(job.project.table("neurons")).set_index("neuron")["name"])
        )
        which = "them" if len(connections) else "the pairs that fall short"
        text += f"Up to {SHOWN_CONNECTIONS} of {which} are drawn, strongest first."
    return Chapter("Connectome", text, figures, {"The strongest": connections.head(10)})
